"""What each format holds beyond plain values: cell types, display formats, labels and layouts."""

import datetime as dt
import gzip
import json
import os
import struct
import sys
import uuid
import zipfile
from pathlib import Path
from types import SimpleNamespace

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pyarrow import feather
from scanning import DATED, assert_same_rows, dated, patients, refusal, scanned
from support import ROLES, ROOT

from tvcox import InputError, TimeVaryingCox
from tvcox.tasks.ingest import cohort
from tvcox.tasks.ingest.readers import columnar, delimited, excel, statistical

PLAIN = patients()
DATES = ["start", "last", "death"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(frame, epoch=None, **formats):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.active.append(list(frame.columns))
    for row in frame.astype(object).where(frame.notna(), None).itertuples(index=False):
        book.active.append(row)
    for name, form in formats.items():
        for cell in list(book.active.columns)[frame.columns.get_loc(name)][1:]:
            cell.number_format = form
    book.save("a.xlsx")
    return "a.xlsx"


@pytest.mark.parametrize("column", ["death", "age", "center", "sex"])
def test_an_error_cell_is_not_an_empty_one(column):
    frame = dated(patients(sex=["F", "M"])).astype({column: object})
    frame.loc[7, column] = "#REF!"
    message = refusal(workbook(frame), missing="drop", **DATED)
    assert f"{column!r} holds a spreadsheet error" in message and "data row 8 " in message
    assert len(scanned("a.xlsx", missing="drop", missing_codes="#REF!", **DATED).rows) >= 59


def test_cells_are_read_as_they_are_shown():
    frame = patients(kdpi=[0.07, 0.855, 1], dose=[0.5, 1.25], center=[7, 12])
    found = scanned(workbook(frame, kdpi="0.0%", dose='0.00"%"', center="000"))
    assert found.rows.kdpi[:3].tolist() == [7, 85.5, 100]
    assert found.rows.dose[:2].tolist() == [0.5, 1.25]
    assert set(found.rows.center) == {"007", "012"}
    assert "85% is 85" in found.notices
    first_release = found.coding.model_copy(deep=True)
    for column in first_release.covariates:
        column.as_shown = False
    assert_same_rows(scanned("a.xlsx", first_release).rows, scanned(frame).rows)


def test_a_rule_that_takes_a_percentage_for_a_fraction_is_told_so():
    path = workbook(patients(pra=[0.1, 0.5, 0.9]), pra="0%")
    advice = "0.8 in its rules means 0.8%. For 80%, write 80."
    found = scanned(path, filter=[{"column": "pra", "min": 0.8}])
    assert len(found.rows) == 60 and advice in found.notices
    found = scanned(path, filter=[{"column": "pra", "min": 80}])
    assert len(found.rows) == 20 and "in its rules" not in found.notices
    assert advice in refusal(path, columns={"pra": {"cuts": [0.2, 0.8]}})
    spec = {"filter": [{"column": "pra", "max": 0.8}], "covariates": "age", **ROLES}
    with pytest.raises(InputError, match=f"No rows are left.*{advice}"):
        TimeVaryingCox(basis=1).fit(path, **spec)


def test_fractions_given_to_a_study_of_percentages_get_a_warning():
    fractions = patients(pra=[0.1, 0.5, 0.9])
    coding = scanned(workbook(fractions, pra="0%")).coding
    assert "multiply them by 100" in scanned(fractions, coding).notices
    for same_scale in ([10, 0.5, 90], ["0.5%", "1%"], [0]):
        assert not scanned(patients(pra=same_scale), coding).notices
    assert not scanned(fractions, scanned(fractions).coding).notices


def test_true_numbers_have_no_decimal_mark():
    frame = patients(x=[1.234, 987, "2,5", "n/a"], y=[1.234, 2])
    for data in (workbook(frame), frame):
        for decimal in (None, ","):
            rows = scanned(data, missing="drop", decimal=decimal).rows
            assert (rows.x[:3].tolist(), rows.y[0]) == ([1.234, 987, 2.5], 1.234)


@pytest.mark.parametrize("origin", [dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)])
def test_serial_dates_beside_true_ones(origin):
    frame = dated(PLAIN)
    serials = frame.assign(last=(frame["last"] - origin).dt.days + 0.5).astype({"death": object})
    serials.loc[::2, "death"] = (frame.death - origin).dt.days
    assert_same_rows(scanned(workbook(serials, origin), **DATED).rows, PLAIN)
    assert "'last' is not a date" in refusal(workbook(frame.assign(last=2021)), **DATED)


def test_the_sheet_that_was_read_is_named():
    with pd.ExcelWriter("a.xlsx") as book:
        PLAIN.rename(columns={"event": "died"}).to_excel(book, sheet_name="Old", index=False)
        PLAIN.to_excel(book, sheet_name="New", index=False, startrow=70)
    found = scanned("a.xlsx")
    assert_same_rows(found.rows, PLAIN)
    assert "Only the sheet 'New' of a.xlsx was read, and not 'Old'" in found.notices
    assert not scanned("a.xlsx", sheet="New").notices


def test_formulas_without_results_get_a_warning():
    frame = dated(PLAIN).assign(death=["=D2"] + [None] * 59)
    assert "never saved" in scanned(workbook(frame), **DATED).notices


DAYS, SECONDS = ("1960-01-01", 1), ("1960-01-01", 86_400)
DATE_FORMATS = {
    "a.dta": dict.fromkeys(["%td", "%-tdMonth_dd,_CCYY", "%dD_m_Y"], DAYS)
    | dict.fromkeys(["%tc", "%tCDDmonCCYY_HH:MM"], ("1960-01-01", 86_400_000)),
    "a.xpt": dict.fromkeys(["YYMMDDN8.", "WORDDATX.", "YYQ6.", "E8601DA10.", "JULIAN7."], DAYS)
    | dict.fromkeys(["DATETIME22.3", "DTMONYY7.", "E8601DZ.", "NLDATM30."], SECONDS),
    "a.sav": dict.fromkeys(["EDATE10", "MOYR8", "QYR8", "DATETIME20"], ("1582-10-14", 86_400)),
}
WRITE = {
    "a.dta": pyreadstat.write_dta,
    "a.xpt": pyreadstat.write_xport,
    "a.sav": pyreadstat.write_sav,
}


@pytest.mark.parametrize(("path", "form"), [(p, f) for p in DATE_FORMATS for f in DATE_FORMATS[p]])
def test_dates_in_any_display_format(path, form):
    origin, per_day = DATE_FORMATS[path][form]
    frame, zero = dated(PLAIN), np.datetime64(origin)
    days = {n: (frame[n].to_numpy("datetime64[D]") - zero) / np.timedelta64(1, "D") for n in DATES}
    stored = frame.assign(**{name: values * per_day for name, values in days.items()})
    WRITE[path](stored, path, variable_format=dict.fromkeys(DATES, form))
    rule = {"column": "start", "min": dt.date(1958, 1, 14)}
    assert_same_rows(scanned(path, filter=[rule], **DATED).rows, PLAIN[1:].reset_index(drop=True))
    assert "'start' holds dates" in refusal(path, time="start", event="age")


def test_stata_periods_are_numbers_and_also_dates():
    frame = patients(year=[2001, 2015], month=[491, 492])
    pyreadstat.write_dta(frame, "a.dta", variable_format={"year": "%ty", "month": "%tm"})
    rows = scanned("a.dta", filter=[{"column": "month", "min": dt.date(2001, 1, 1)}]).rows
    assert rows.year.tolist() == [2015] * 30


def test_sas_percentages_padded_codes_and_times():
    frame = patients(kdpi=[0.07, 0.85], center=[7, 12]).assign(time=PLAIN.time * 86_400)
    formats = {"kdpi": "PERCENT8.", "center": "Z3.", "time": "TIME12."}
    pyreadstat.write_xport(frame, "a.xpt", variable_format=formats)
    assert_same_rows(scanned("a.xpt").rows, patients(kdpi=[7, 85], center=["007", "012"]))


@pytest.mark.parametrize(
    ("words", "codec", "names"),
    [
        (["décédé", "œuf"], "cp1252", ["wlatin1", "Windows 1252", "ANSI"]),
        (["décédé", "né"], "latin-1", ["latin-1", "ISO_8859_1", "L1"]),
        (["חיפה", "צפת"], "cp1255", ["cp1255", "whebrew"]),
        (["東京", "大阪"], "shift_jis", ["Shift-JIS", "sjis"]),
    ],
)
def test_encodings_by_any_usual_name_in_values_and_labels(words, codec, names):
    stored = [word.encode(codec).decode("latin-1") for word in words]
    frame = patients(center=stored, place=pd.Categorical(stored, stored))
    frame.to_stata("a.dta", write_index=False, version=114, variable_labels={"place": stored[0]})
    for name in names:
        found = scanned("a.dta", encoding=name, labels=True)
        assert set(found.rows.center) == set(words)
        assert (found.coding.covariates[1].label, found.coding.covariates[1].levels) == (
            words[0],
            words,
        )


def test_a_label_that_is_not_utf8_is_read_as_western():
    pyreadstat.write_xport(patients(center=["Zoe", "Al"]), "a.xpt", column_labels={"age": "Age"})
    content = Path("a.xpt").read_bytes()
    Path("a.xpt").write_bytes(content.replace(b"Age", b"\xc2ge").replace(b"Zoe", b"Zo\xeb"))
    found = scanned("a.xpt", labels=True)
    assert (set(found.rows.center), found.coding.covariates[0].label) == ({"Zoë", "Al"}, "Âge")
    assert "Windows-1252" in found.notices
    assert "Cannot decode a.xpt as utf-8" in refusal("a.xpt", encoding="utf8")


RACES = {1: "White", 2: "Black", 10: "Asian", 99: "Other"}


@pytest.mark.parametrize("path", ["a.dta", "a.sav"])
def test_value_labels(path):
    frame = patients(race=list(RACES), bmi=[21.5, 30.5, 999])
    labels = {"race": RACES, "bmi": {999: "Not measured"}, "event": {0: "Alive", 1: "Dead"}}
    WRITE[path](frame, path, variable_value_labels=labels, column_labels={"race": "Ethnicity"})
    notices = scanned(path).notices
    assert "each of their values is a labelled code: 'race'" in notices
    assert "some of their values are labelled codes: 'bmi'" in notices
    assert scanned(path, categorical="race").terms[1:4] == ["race=2", "race=10", "race=99"]

    found = scanned(path, labels=True, event_value="Dead")
    assert found.terms == ["age", "race=Black", "race=Asian", "race=Other", "bmi"]
    assert found.coding.terms[1].label == "Ethnicity: Black"
    for other in (frame, frame.assign(race=frame.race.map(RACES)), frame.astype(str)):
        assert_same_rows(scanned(other, found.coding, labels=True).rows, found.rows)

    for value in ("Black", 2):
        rules = {"race": {"reference": value}, "bmi": {"missing_codes": ["Not measured"]}}
        left = scanned(path, labels=True, columns=rules, missing="drop")
        assert (left.terms[1], len(left.rows), left.notices.count("\n")) == ("race=White", 40, 0)
        assert len(scanned(path, filter=[{"column": "race", "exclude": [value]}]).rows) == 45


def test_a_labelled_code_among_times_or_cut_values_gets_a_warning():
    frame = patients(time=[5, 40, 9999], bmi=[21.5, 30.5, 999, 25])
    labels = {"time": {9999: "Unknown"}, "bmi": {999: "Not measured"}}
    pyreadstat.write_sav(frame, "a.sav", variable_value_labels=labels)
    assert (
        "labelled codes: 'time', 'bmi'" in scanned("a.sav", columns={"bmi": {"cuts": 30}}).notices
    )


def test_codes_that_share_a_label_stay_apart():
    labels = {"race": {1: "White", 2: "Other", 3: "Other"}}
    pyreadstat.write_sav(patients(race=[1, 2, 3]), "a.sav", variable_value_labels=labels)
    assert scanned("a.sav", labels=True).terms[1:] == ["race=Other (2)", "race=Other (3)"]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d 00:00:00+00",
        "%Y-%m-%d 23:59:59.1234567 +01:00",
        "%Y-%m-%d 08:00:00 UTC",
        "%Y-%m-%dT08:00:00.000Z",
        "%Y-%m-%d 08:00:00 Europe/Berlin",
        "%Y-%m-%d-08.00.00.000000",
        "%b %d %Y 12:00AM",
        "%d-%b-%Y 08.00.00.000000 AM",
        "%d%b%Y:08:00:00",
        "%Y%m%dT080000",
        "%Y%m%d.0",
    ],
)
def test_dates_as_databases_write_them(form):
    frame = dated(PLAIN).astype(dict.fromkeys(DATES, "datetime64[s]"))
    frame.fillna({"death": pd.Timestamp("9999-12-31")}).to_csv(
        "a.csv", index=False, date_format=form
    )
    found = scanned("a.csv", missing_codes="12/31/9999", **DATED)
    assert_same_rows(found.rows, PLAIN)
    assert not found.notices


def test_far_dates():
    far = pd.Timestamp("9999-12-31")
    frame = dated(PLAIN).astype(dict.fromkeys(DATES, "datetime64[us]")).fillna({"death": far})
    pq.write_table(
        pa.table(frame), "a.parquet", store_schema=False, use_deprecated_int96_timestamps=True
    )
    assert_same_rows(scanned("a.parquet", **DATED).rows, PLAIN)
    assert "'last' has a far date" in refusal(frame.assign(last=far), **DATED)
    early = frame.replace({far: pd.Timestamp("1900-01-01")})
    assert "such as 1900-01-01" in scanned(early, missing="drop", **DATED).notices


def spark_intervals(frame):
    table = pa.table(frame.assign(time=frame.time * 86_400 * 10**6))
    schema = json.dumps({"fields": [{"name": "time", "type": "interval day to second"}]})
    metadata = {"org.apache.spark.sql.parquet.row.metadata": schema}
    pq.write_table(table.replace_schema_metadata(metadata), "a.parquet")
    return "a.parquet"


def as_timedelta(frame):
    return frame.assign(time=pd.to_timedelta(frame.time, "D"))


DURATIONS = {
    "pandas": as_timedelta,
    "pandas as text": lambda frame: as_timedelta(frame).astype(str),
    "python": lambda frame: frame.assign(time=[str(dt.timedelta(days)) for days in frame.time]),
    "iso": lambda frame: frame.assign(time=[f"P{days - 1}DT24H" for days in frame.time]),
    "spark as text": lambda frame: frame.assign(time=[f"INTERVAL '{d}' DAY" for d in frame.time]),
    "spark": spark_intervals,
    "polars": lambda frame: pl.from_pandas(as_timedelta(frame)),
    "duckdb": lambda frame: duckdb.from_df(frame).select("* replace (to_days(time::int) as time)"),
    "excel": lambda frame: workbook(as_timedelta(frame)),
}


@pytest.mark.parametrize("kind", DURATIONS)
def test_durations_carry_their_unit(kind):
    assert_same_rows(scanned(DURATIONS[kind](PLAIN)).rows, PLAIN)
    rule = {"column": "time", "min": 0}
    years = scanned(DURATIONS[kind](PLAIN), time_unit="years", filter=[rule]).rows.time
    assert years.tolist() == (PLAIN.time / 365.25).tolist()


def test_durations_elsewhere():
    frame = patients(wait=pd.to_timedelta([36, 48], "h"))
    assert 'set type = "number"' in refusal(frame)
    assert scanned(frame, columns={"wait": {"type": "number"}}).rows.wait[:2].tolist() == [1.5, 2]
    assert "plain numbers, but has durations" in refusal(patients(time=["5", "1 year 2 mons"]))


@pytest.mark.parametrize("delimiter", ["\t", ",", "|"])
def test_a_thousands_dot_needs_the_option(delimiter):
    grouped = PLAIN.assign(time=[f"{days:,}".replace(",", ".") for days in PLAIN.time])
    for frame in (grouped, grouped.assign(bmi=27.5)):
        frame.to_csv("a.csv", index=False, sep=delimiter)
        assert "'time' is ambiguous" in refusal("a.csv")
    assert_same_rows(scanned("a.csv", decimal=",", covariates="age").rows, PLAIN)


def test_three_decimals_are_no_thousands():
    frame = PLAIN.assign(bmi=20 + PLAIN.time / 1000)
    frame.to_csv("a.csv", index=False, float_format="%.3f")
    np.testing.assert_allclose(scanned("a.csv").rows.bmi, frame.bmi)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_at_any_record_is_refused(version):
    pyreadstat.write_xport(PLAIN, "whole.xpt", file_format_version=version)
    content = Path("whole.xpt").read_bytes()
    assert_same_rows(scanned("whole.xpt").rows, PLAIN)
    start, row_bytes = content.index(b"HEADER RECORD*******OBS") + 80, 25
    for end in range(start + 80, len(content), 80):
        if version == 8 or (end - start) % row_bytes:  # Version 5 does not count its rows.
            Path("a.xpt").write_bytes(content[:end])
            assert "truncated" in refusal("a.xpt")
    Path("a.xpt").write_bytes(content + content[240:])
    assert "several data sets" in refusal("a.xpt")


def delta_table(*commits):
    Path("t/_delta_log").mkdir(parents=True)
    for version, actions in enumerate(commits):
        Path(f"t/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))
    for name, rows in {
        "a": PLAIN[:30],
        "b c": PLAIN[:30],
        "d": PLAIN[30:],
        "aborted": PLAIN,
    }.items():
        rows.to_parquet(f"t/{name}.parquet")


def test_a_delta_table_is_read_as_its_log_says():
    a, b, d = ({"path": f"{name}.parquet"} for name in ("a", "b%20c", "d"))
    delta_table([{"add": a}, {"add": d}], [{"add": b}, {"remove": a}])
    for location in ("t", "t/*.parquet", "."):
        assert_same_rows(scanned(location).rows, PLAIN)
    Path("t/d.parquet").unlink()
    assert "lacks files" in refusal("t")
    Path(f"t/_delta_log/{0:020}.json").unlink()
    assert "_delta_log has been trimmed" in refusal("t")


@pytest.mark.parametrize(
    "log",
    ["metadata/v2.metadata.json", "metadata/00001-6c1f.metadata.json", ".hoodie/hoodie.properties"],
)
def test_iceberg_and_hudi_tables_are_refused(log):
    Path("t/data").mkdir(parents=True)
    PLAIN.to_parquet("t/data/a.parquet")
    assert_same_rows(scanned("t").rows, PLAIN)
    Path("t", log).parent.mkdir()
    Path("t", log).write_text("{}")
    for location in ("t", "t/data", "t/data/*.parquet", "."):
        assert "is an Iceberg or Hudi table" in refusal(location)


def test_rows_deleted_inside_a_delta_file_are_refused():
    delta_table([{"add": {"path": "a.parquet", "deletionVector": {"cardinality": 2}}}])
    assert "deletion vectors" in refusal("t")


def test_folders_and_globs_read_each_row_once(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    frame = patients(center=["007", "a/b"]).sort_values("center", ignore_index=True)
    for folder, rows in zip(["007", "a%2Fb"], [frame[:30], frame[30:]], strict=True):
        Path(f"d/center={folder}").mkdir(parents=True)
        rows.drop(columns="center").to_csv(f"d/center={folder}/part.csv", index=False)
    Path("d/_SUCCESS").touch()
    Path("d/README.txt").write_text("About")
    Path("d/center=007/same.csv").symlink_to("part.csv")
    for location in ("d", "~/d", "~/d/*", "d/**", "~/d/center=*/*.csv"):
        assert_same_rows(scanned(location).rows, frame)


def test_a_copy_in_the_folder_gets_a_warning():
    PLAIN.to_csv("a.csv", index=False)
    PLAIN.to_stata("a.dta", write_index=False)
    assert "Both a.csv and a.dta" in scanned(".").notices
    Path("a.dta").rename("b.dta")
    Path("c.dta").write_bytes(Path("b.dta").read_bytes())
    assert "Both b.dta and c.dta" in scanned(".").notices


def test_na_is_no_subject():
    patients(pid=["P1", "P2", "NA"]).to_csv("a.csv", index=False)
    assert "'pid' is missing in 20 rows" in refusal("a.csv", id="pid")


def test_a_row_of_totals_is_no_patient():
    frame = patients(event=["dead", "alive"])
    means = {"center": "A", "time": 1500, "event": "dead", "age": 50}
    options = {"event_value": "dead", "covariates": "age"}
    for last in ({"center": "Grand Total"}, {"center": "A Total"}, {"time": frame.time.sum()}):
        table = pd.concat([frame, pd.DataFrame([means | last])])
        assert "total, not a patient, in 1 row (first: data row 61" in refusal(table, **options)
    table = pd.concat([frame.assign(name="P"), pd.DataFrame([means | {"name": "Mean:"}])]).iloc[
        :, ::-1
    ]
    Path("a.csv").write_text(table.to_csv(index=False) + ",,,,\n")
    for data in ("a.csv", workbook(table)):
        assert "total, not a patient, in 1 row (first: data row 61" in refusal(data, **options)
        assert len(scanned(data, filter=[{"column": "name", "keep": "P"}], **options).rows) == 60
    patients(surgery=["Partial", "Total"]).iloc[:, ::-1].to_csv("a.csv", index=False)
    assert len(scanned("a.csv").rows) == 60


TEXT = PLAIN.to_csv(index=False, lineterminator="\n")
CAUSES = {
    "footer.csv": (TEXT + "\n  \n(60 rows)\n", "note, below its header (first: data row 61)"),
    "wide.csv": (TEXT.replace("\nB,", "\nB,b,", 1), "column names (first: data row 2)"),
    "source.csv": (TEXT + "Source: registry, 2026\n", "may be a note"),
    "quote.csv": (TEXT.replace("\nC,", '\n"C,', 1), "never closed on line 4"),
    "deep.csv": ("Title\n" * 60 + TEXT, "within its first 60 lines"),
    "aligned.txt": (PLAIN.to_string(index=False), "aligned with spaces"),
    "lines.json": (PLAIN.to_json(orient="records", lines=True), "holds JSON"),
    "indented.json": (PLAIN.to_json(orient="records", indent=1), "holds JSON"),
    "old.por": ("ASCII SPSS PORT FILE", "Save it as .sav"),
    "empty.xlsx": ("", "is empty"),
    "page.xls": ("<html><table></table></html>", "web page"),
    "a.dta.gz": (gzip.compress(b"<stata_dta>"), "Unpack"),
    "locked.parquet": (b"PARE" + bytes(range(30)) + b"PARE", "password"),
    "locked.sav": (struct.pack("<q", 28) + b"ENCRYPTEDSAV" + bytes(60), "password"),
    "cport.xpt": (b"**COMPRESSED** " * 16, "PROC CPORT"),
}


@pytest.mark.parametrize("name", CAUSES)
def test_a_refusal_names_its_cause(name):
    content, cause = CAUSES[name]
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    message = refusal(name)
    assert cause in message
    assert "damaged" not in message and "truncated" not in message


def test_archives_that_hold_no_plain_text():
    for member, flags, cause in (("a.csv", 1, "password"), ("a.sav", 0, "Unpack")):
        with zipfile.ZipFile("a.zip", "w") as archive:
            archive.writestr(member, TEXT)
            archive.filelist[0].flag_bits |= flags
        assert cause in refusal("a.zip")


def test_text_that_is_called_xls_and_the_row_names_of_r():
    PLAIN.to_csv("a.xls", index=False, sep="\t")
    assert_same_rows(scanned("a.xls").rows, PLAIN)
    PLAIN.set_axis([f"p{99 - row}" for row in PLAIN.index]).to_csv(
        "a.txt", sep=" ", index_label=False
    )
    found = scanned("a.txt")
    assert_same_rows(found.rows, PLAIN)
    assert "R's row names" in found.notices


@pytest.mark.parametrize("bug", [KeyError, ValueError, pa.ArrowInvalid])
@pytest.mark.parametrize(
    ("path", "owner", "function"),
    [
        ("a.csv", cohort, "center_names"),
        ("a.csv", delimited, "find_header"),
        ("a.csv", delimited.DelimitedReader, "_may_end_in_totals"),
        ("a.parquet", columnar.ParquetReader, "_typed"),
        ("a.dta", statistical, "describe_format"),
        ("a.dta", statistical, "numbered"),
        ("a.xlsx", excel, "from_cells"),
        ("a.xlsx", excel.ExcelReader, "_shown"),
    ],
)
def test_our_own_bug_is_not_a_damaged_file(monkeypatch, path, owner, function, bug):
    def fail(*arguments):
        raise bug("ours")

    writers = {"a.csv": PLAIN.to_csv, "a.parquet": PLAIN.to_parquet, "a.dta": PLAIN.to_stata}
    writers.get(path, lambda _: workbook(PLAIN[:3], age="0%"))(path)
    monkeypatch.setattr(owner, function, fail)
    with pytest.raises(bug, match="^'?ours"):
        scanned(path)


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=20)


ARROW_WRITERS = {
    "a.feather": feather.write_feather,
    "no extension": feather.write_feather,
    "a.arrows": write_stream,
}


@pytest.mark.parametrize("path", ARROW_WRITERS)
def test_arrow_files(path):
    frame = patients(stage=pd.Categorical([1, 2]))
    ARROW_WRITERS[path](pa.table(frame), path)
    assert_same_rows(scanned(path).rows, PLAIN.assign(**{"stage=2": [0, 1] * 30}))
    Path(path).write_bytes(Path(path).read_bytes()[:-8])
    assert "truncated" in refusal(path)


def test_a_stream_that_runs_once_can_be_scanned_again():
    table = pa.table(patients(sex=["F", "M"]))
    stream = pa.RecordBatchReader.from_batches(table.schema, iter(table.to_batches(20)))
    assert_same_rows(scanned(stream).rows, PLAIN.assign(**{"sex=M": [0, 1] * 30}))
    assert "collect()" in refusal(pl.LazyFrame({"time": [1]}))


def test_intervals_periods_and_bytes():
    frame = PLAIN.assign(
        group=pd.cut(PLAIN.age, [0, 50, 100]),
        era=pd.PeriodIndex(["2001Q4", "2002Q1"] * 30, freq="Q"),
        pid=[uuid.UUID(int=2**127 + row).bytes for row in PLAIN.index],
    )
    frame.astype({"group": "interval"}).to_feather("a.feather")
    frame.astype({"group": "interval"}).to_parquet("a.parquet")
    for data in (frame, "a.feather", "a.parquet"):
        rows = scanned(data, id="pid").rows
        assert rows["group=(50, 100]"].tolist() == (PLAIN.age > 50).tolist()
        assert rows["era=2002Q1"].tolist() == [0, 1] * 30


def test_an_r_file_keeps_factors_dates_and_labels():
    path = ROOT / "tests" / "fixtures" / "cohort.rds"
    options = {"covariates": "grade,smoker,race", "labels": True, "missing": "drop"}
    expected = pd.DataFrame(
        {
            "center": ["Zürich", "Lyon", "Zürich"],
            "time": [14, 7, 21],
            "event": [1, 0, 1],
            "grade=low": [1, 0, 1],
            "smoker": [1, 0, 0],
            "race=Black": [0, 1, 0],
        }
    )
    for found in (scanned(path, **options), scanned(path, **DATED, **options)):
        assert_same_rows(found.rows, expected)
        assert "own order starts with 'low'" in found.notices
    assert "'outcome' holds lists or records" in refusal(path, covariates="outcome")


def test_without_the_extra_an_r_file_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    assert "tvcox[rds]" in refusal(ROOT / "tests" / "fixtures" / "cohort.rds")


def test_a_folder_may_hold_a_name_that_is_not_utf8():
    PLAIN.to_csv(os.fsdecode(b"caf\xe9.csv"), index=False)
    assert_same_rows(scanned(".").rows, PLAIN)


def test_damage_inside_an_arrow_file_is_called_damage():
    patients(center=["Lyon", "Oslo"]).to_feather("whole.feather", compression="uncompressed")
    for sound, broken in ((b"Lyon", b"Ly\xffn"), (b'"columns"', b'"columns{')):
        Path("a.feather").write_bytes(Path("whole.feather").read_bytes().replace(sound, broken))
        assert "damaged" in refusal("a.feather")


def test_a_sas_catalog_labels_the_columns_that_use_its_formats(monkeypatch):
    """Nothing but SAS writes a catalog, so the library's answer for one is stood in for."""
    catalog = SimpleNamespace(value_labels={"RACE.": {1.0: "White", 2.0: "Black", "A": "Refused"}})
    pyreadstat.write_xport(patients(race=[1, 2]), "a.xpt", variable_format={"race": "RACE5."})
    Path("formats.sas7bcat").write_bytes(b"no catalog")
    assert "labels were not used" in scanned("a.xpt").notices
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: ({}, catalog))
    assert scanned("a.xpt", labels=True).terms == ["age", "race=Black"]
