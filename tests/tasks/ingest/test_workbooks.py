"""Cells of .xls and .ods workbooks are read as those of an .xlsx are."""

import zipfile
from itertools import groupby

import openpyxl
import pytest
import xlrd
import xlwt
from openpyxl.chart import BarChart
from scanning import DATED, assert_same_rows, patients, refusal, scanned

NAMESPACES = {
    "office": "urn:oasis:names:tc:opendocument:xmlns:office:1.0",
    "table": "urn:oasis:names:tc:opendocument:xmlns:table:1.0",
    "text": "urn:oasis:names:tc:opendocument:xmlns:text:1.0",
    "calcext": "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0",
}
# A number with a format is a pair. The table starts at B3, and ends in an error.
ROWS = [
    [],
    [],
    [None, "center", "time", "event", "pra", "start", "last", "death"],
    [None, (7, "000"), 1, 1, (0.07, "0%"), 43831, 43841, 43836],
    [None, (7, "000"), 1, 1, (0.07, "0%"), 43831, 43841, 43836],
    [None, (120, "000"), 9, 0, (0.85, "0%"), 43831, 43841, "#N/A"],
    [None, (120, "000"), 4, 0, (0.5, "0%"), 43831, 43841, "#REF!"],
]


pytestmark = pytest.mark.usefixtures("in_empty_folder")


def xls():
    book = xlwt.Workbook()
    book.add_sheet("Notes").write(3, 2, 0.5, xlwt.easyxf(num_format_str="0%"))
    sheet = book.add_sheet("Patients")
    for row, cells in enumerate(ROWS):
        for column, cell in enumerate(cells):
            if isinstance(cell, tuple):
                sheet.write(row, column, cell[0], xlwt.easyxf(num_format_str=cell[1]))
            elif str(cell).startswith("#"):
                sheet.row(row).set_cell_error(column, {"#N/A": 0x2A, "#REF!": 0x17}[cell])
            elif cell is not None:
                sheet.write(row, column, cell)
    book.save("a.xls")
    return "a.xls"


def ods_cell(cell, repeats):
    """As LibreOffice writes it."""
    value, form = cell if isinstance(cell, tuple) else (cell, "")
    if value is None:
        return f'<table:table-cell table:number-columns-repeated="{repeats}"/>'
    if isinstance(value, str):
        stored, shown = 'office:value-type="string"', value
        if value.startswith("#"):
            stored += ' office:string-value="" calcext:value-type="error"'
    else:
        kind = "percentage" if "%" in form else "float"
        stored = f'office:value-type="{kind}" office:value="{value}"'
        shown = f"{value:.0%}" if "%" in form else str(value).zfill(len(form))
    return (
        f'<table:table-cell table:number-columns-repeated="{repeats}" {stored}>'
        f"<text:p>{shown}</text:p></table:table-cell>"
    )


def ods():
    tables = ""
    for name, rows in {"Notes": [[(0.5, "0%")]], "Patients": ROWS}.items():
        tables += f'<table:table table:name="{name}">'
        for row, copies in groupby(rows):
            tables += f'<table:table-row table:number-rows-repeated="{len(list(copies))}">'
            tables += "".join(ods_cell(c, len(list(same))) for c, same in groupby(row or [None]))
            tables += "</table:table-row>"
        tables += "</table:table>"
    names = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in NAMESPACES.items())
    with zipfile.ZipFile("a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml", f"<office:document-content {names}>{tables}</office:document-content>"
        )
    return "a.ods"


@pytest.mark.parametrize("write", [xls, ods])
def test_percentages_and_padded_codes_are_read_as_shown(write):
    found = scanned(write(), covariates="pra")
    assert found.rows.to_dict("list") == {
        "center": ["007", "007", "120", "120"],
        "time": [1, 1, 9, 4],
        "event": [1, 1, 0, 0],
        "pra": [7, 7, 85, 50],
    }
    assert "85% is 85" in found.notices and "save it as .xlsx" not in found.notices


@pytest.mark.parametrize("write", [xls, ods])
def test_an_error_in_place_of_a_death_is_no_censoring(write):
    path, options = write(), {"covariates": "pra", **DATED}
    message = refusal(path, **options)
    assert "'death' holds a spreadsheet error" in message and "1 row (first: data row 4" in message
    rows = scanned(path, missing_codes=["#REF!"], **options).rows
    assert rows.time.tolist() == [5, 5, 10, 10] and rows.event.tolist() == [1, 1, 0, 0]


def test_a_workbook_whose_formats_cannot_be_read_gets_a_warning(monkeypatch):
    def refuse(*_, **__):
        raise xlrd.XLRDError("not supported")

    monkeypatch.setattr(xlrd, "open_workbook", refuse)
    found = scanned(xls(), covariates="pra")
    assert found.rows.pra.tolist() == [0.07, 0.07, 0.85, 0.5]
    assert "save it as .xlsx" in found.notices


def test_a_chart_is_no_sheet_to_choose_from():
    patients().to_excel("a.xlsx", index=False)
    book = openpyxl.load_workbook("a.xlsx")
    book.create_chartsheet("Chart", 0).add_chart(BarChart())
    book.save("a.xlsx")
    found = scanned("a.xlsx")
    assert_same_rows(found.rows, patients())
    assert not found.notices
