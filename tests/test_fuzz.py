"""Fuzzes the parsing that is ours: it gives the right value or an InputError, never a crash."""

import csv
import io
from contextlib import suppress
from datetime import date

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROLES, simulated

from tvcox import InputError
from tvcox.data_schema.cohort import Scope
from tvcox.data_schema.layout import match_columns, read_options
from tvcox.data_schema.parsing.dates import day_number, parse_dates
from tvcox.data_schema.parsing.numbers import parse_numbers
from tvcox.data_schema.readers import Source, base
from tvcox.data_schema.readers.text_blocks import record_blocks
from tvcox.data_schema.scan import scan
from tvcox.data_schema.spec import Spec
from tvcox.data_schema.study_file import build_spec
from tvcox.pipeline.results import _from_cell, as_cell


@settings(max_examples=200)
@given(
    st.floats(-1e12, 1e12),
    st.sampled_from(["{!r}", "{:,.2f}", "{:+.4e}", " {:.1f} % "]),
    st.booleans(),
)
def test_written_numbers_read_back(value, form, comma):
    written = form.format(value)
    expected = float(written.replace(",", "").replace("%", ""))
    if comma:
        written = written.translate(str.maketrans(".,", ",."))
    for decimal in (None, "," if comma else "."):
        assert parse_numbers(pa.array([written]), (), decimal, True)[0][0] == expected


@settings(max_examples=300)
@given(st.lists(st.text("0123456789.,+-eE% '\u2212\u00a0x\n٣", max_size=9), min_size=1, max_size=5))
def test_any_cell_is_a_number_missing_or_a_word_on_both_paths(cells):
    careful, words, _ = parse_numbers(pa.array(cells), (), None, True)
    np.testing.assert_array_equal(careful, parse_numbers(pa.array(cells), (), None, False)[0])
    for cell, value, word in zip(cells, careful, words, strict=True):
        assert np.isnan(value) == (word or cell.strip() in ("", "."))
        if cell.isascii():
            with suppress(ValueError):
                assert value == float(cell)


DATE_FORMS = ["%Y-%m-%d", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", "%Y-%m-%dT08:30:00"]


@given(
    st.dates(date(1900, 1, 1), date(2099, 1, 1)), st.sampled_from(DATE_FORMS), st.text(max_size=12)
)
def test_written_dates_read_back(day, form, noise):
    days, bad, _ = parse_dates(pa.array([day.strftime(form), noise]), (), "mdy")
    assert days[0] == day_number(day)
    assert not bad[0]


@settings(max_examples=200)
@given(
    st.lists(st.lists(st.text('ab,"\n ', max_size=5), min_size=2, max_size=2), max_size=8),
    st.integers(1, 9),
)
def test_blocks_end_between_records(rows, size):
    csv.writer(buffer := io.StringIO(), lineterminator="\n").writerows(rows)
    raw = buffer.getvalue().encode()
    pieces = (raw[start : start + size] for start in range(0, len(raw), size))
    blocks = record_blocks(pieces, ",", True, "file")
    assert [row for block in blocks for row in csv.reader(io.StringIO(block.decode()))] == rows


SAMPLE = simulated(25, 2, 2).round(2).to_csv(index=False).encode()
NOISE = st.one_of(
    st.binary(max_size=3), st.sampled_from([b'"', b",", b"\n", b"\r", b";", b"\xff\xfe"])
)


@settings(max_examples=400)
@given(st.lists(st.tuples(st.integers(0, len(SAMPLE)), st.integers(0, 9), NOISE), max_size=4))
def test_a_mangled_file_is_read_whole_or_refused_with_a_reason(tmp_path, edits):
    content = SAMPLE
    for start, length, noise in edits:
        content = content[:start] + noise + content[start + length :]
    (path := tmp_path / "data.csv").write_bytes(content)
    spec = build_spec(ROLES | {"missing": "drop"})
    try:
        source = Source(path, read_options(spec))
        tally = scan(source, match_columns(spec, source), Scope(), lambda _: None).tally
    except InputError as error:
        assert base.UNREADABLE not in str(error), content
    else:
        assert tally.rows_kept + sum(tally.excluded.values()) == tally.rows_read


VALUES = st.recursive(
    st.one_of(st.text(max_size=5), st.integers(), st.floats(), st.booleans(), st.dates()),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["column", "cuts", "start"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(sorted(Spec.model_fields)), VALUES, max_size=2))
def test_any_study_file_is_valid_and_storable_or_refused(keys):
    with suppress(InputError):
        spec = build_spec(ROLES | keys)
        assert Spec.model_validate(spec.model_dump(mode="json")) == spec


@given(st.text("'=+-@\t1a", max_size=4))
def test_protected_cells_read_back(name):
    assert _from_cell(as_cell(name)) == name
    assert not as_cell(name).startswith(("=", "@", "\t", "+a", "-a"))
