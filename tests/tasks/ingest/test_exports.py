"""Tables as R, databases and pandas write them by default."""

import duckdb
import polars as pl
import pytest
from scanning import DATED, assert_same_rows, dated, patients, refusal, scanned
from support import ROLES, ROOT

from tvcox import InputError, TimeVaryingCox

PLAIN = patients()
CLASSES = ROOT / "tests" / "fixtures" / "classes.rds"


pytestmark = pytest.mark.usefixtures("in_empty_folder")


def test_the_long_integers_of_r():
    rows = scanned(CLASSES, covariates="count", missing="drop").rows
    assert rows["count"].tolist() == [3, -2, 2**32 + 5]


def test_spss_missing_values_stay_missing_in_r():
    assert "'score' is missing in 2 rows" in refusal(CLASSES, covariates="score")


@pytest.mark.parametrize(
    ("column", "last"), [("duration", 35), ("interval", 35), ("period", 35 + 365.25)]
)
def test_the_time_spans_of_lubridate_are_days(column, last):
    options = {"covariates": "event", "event": "center", "event_value": "A", "center": []}
    assert scanned(CLASSES, time=column, **options).rows.time.tolist() == [14, 7, 21, last]


def test_an_interval_in_parquet_is_a_duration():
    span = "case when age > 20 then to_months(2) + to_days(time::int) + to_hours(12) end"
    table = duckdb.from_df(PLAIN).select(f"center, {span} as time, event, age")
    table.write_parquet("a.parquet")
    expected = PLAIN.time[PLAIN.age > 20] + 365.25 / 6 + 0.5
    assert len(expected) < len(PLAIN)
    assert scanned("a.parquet", missing="drop").rows.time.tolist() == expected.tolist()


def test_a_round_code_that_r_wrote_keeps_its_name():
    patients(center=["1e+05", "100001", "1.2e+07"], code=["2e+05", "7"]).to_csv("a.csv")
    stored = patients(center=[100_000, 100_001, 12_000_000], code=[200_000, 7])
    written = scanned("a.csv", categorical="code")
    assert written.terms == ["age", "code=200000"]
    assert_same_rows(written.rows, scanned(stored, categorical="code").rows)


def test_the_null_of_a_database_dump_is_missing():
    table = dated(patients(grade=["mild", None, "severe"]))
    table.to_csv("a.tsv", sep="\t", index=False, na_rep=r"\N")
    found = scanned("a.tsv", **DATED, missing="drop")
    assert found.terms == ["age", "grade=severe"] and len(found.rows) == 40
    assert_same_rows(found.rows, scanned(table, **DATED, missing="drop").rows)


def test_an_infinite_date_is_a_far_date():
    table = duckdb.from_df(dated(PLAIN))
    table = table.select("* replace (coalesce(death::date, 'infinity'::date) as death)")
    table.write_csv("a.csv")
    table.write_parquet("a.parquet")
    for path in ("a.csv", "a.parquet"):
        for codes in ([], ["infinity"], ["9999-12-31"]):
            found = scanned(path, **DATED, missing_codes=codes)
            assert_same_rows(found.rows, PLAIN)
            assert not found.notices


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"columns": {"center": {"rename": {"A": "B"}}}}, "To change the center column"),
        ({"columns": {"event": {"reference": 1}}}, "To change the event column"),
        (
            {"columns": {"age": {"cuts": [50]}}, "filter": [{"column": "age", "min": 18}]},
            "fitted only if --covariates names it",
        ),
    ],
)
def test_a_rule_for_a_column_that_is_not_fitted_gets_a_warning(options, remedy):
    [notice] = scanned(patients(sex=["F", "M"]), **options).notices.splitlines()
    assert "had no effect" in notice and remedy in notice


def test_a_column_in_the_index_is_pointed_out():
    assert "Its index, 'center', is read only after" in refusal(PLAIN.set_index("center"))


def test_a_type_that_arrow_lacks_is_named():
    assert "Int128" in refusal(pl.from_pandas(PLAIN).cast({"age": pl.Int128}))


@pytest.mark.parametrize("role", ["center", "time", "weights"])
def test_values_in_place_of_a_column_name_are_refused_unseen(role):
    with pytest.raises(InputError, match=f"^`{role}` takes the name of a column, not its values"):
        TimeVaryingCox(basis=1).fit(PLAIN, **ROLES | {role: PLAIN.age})
