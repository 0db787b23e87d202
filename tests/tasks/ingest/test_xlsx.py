"""The cells of an .xlsx keep their types: errors, percentages, numbers and dates."""

import datetime as dt

import pandas as pd
import pytest
from scanning import DATED, assert_same_rows, dated, patients, refusal, scanned, workbook
from support import ROLES

from tvcox import InputError, TimeVaryingCox

PLAIN = patients()


pytestmark = pytest.mark.usefixtures("in_empty_folder")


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
