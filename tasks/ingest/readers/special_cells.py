"""Finds the errors and number formats in .xls and .ods workbooks, which calamine does not tell."""

import io
import zipfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from ..parsing.text import is_padded

_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_LIBRE_OFFICE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


class SpecialCell(NamedTuple):
    """A cell that shows something else than the value that calamine gives. Places start at 0."""

    row: int
    column: int
    error: str | None = None
    number_format: str | None = None


def in_xls(path: Path, sheet_name: str) -> tuple[list[SpecialCell], bool]:
    """Also returns whether the workbook counts its days from 1904."""
    import xlrd

    # xlrd would print its remarks on the file.
    options = {"formatting_info": True, "on_demand": True, "logfile": io.StringIO()}
    with xlrd.open_workbook(path, **options) as book:
        sheet, cells = book.sheet_by_name(sheet_name), []
        formats = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
        for row, column in product(range(sheet.nrows), range(sheet.ncols)):
            kind = sheet.cell_type(row, column)
            if kind == xlrd.XL_CELL_ERROR:
                error = xlrd.error_text_from_code[sheet.cell_value(row, column)]
                cells.append(SpecialCell(row, column, error=error))
            elif kind == xlrd.XL_CELL_NUMBER:
                form = formats[sheet.cell_xf_index(row, column)]
                if "%" in form or is_padded(form):
                    cells.append(SpecialCell(row, column, number_format=form))
        return cells, bool(book.datemode)


def in_ods(path: Path, sheet_name: str) -> Iterator[SpecialCell]:
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        is_wanted, first_row = False, 0
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                is_wanted = element.get(f"{_TABLE}name") == sheet_name
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                if is_wanted:
                    rows = range(first_row, first_row + _repeats(element, "rows"))
                    yield from _in_ods_row(element, rows)
                    first_row = rows.stop
                element.clear()


def _repeats(element: ElementTree.Element, direction: str) -> int:
    """Equal neighbours are stored once."""
    return int(element.get(f"{_TABLE}number-{direction}-repeated", 1))


def _in_ods_row(row: ElementTree.Element, rows: range) -> Iterator[SpecialCell]:
    columns = range(0)
    for cell in row:
        columns = range(columns.stop, columns.stop + _repeats(cell, "columns"))
        kind = cell.get(f"{_LIBRE_OFFICE}value-type") or cell.get(f"{_OFFICE}value-type")
        shown = cell.findtext(f"{_TEXT}p", "")
        error = form = None
        # Only LibreOffice marks errors. Others store one as a formula that shows its name.
        is_failed = cell.get(f"{_TABLE}formula") and shown.startswith(("#", "Err:"))
        if kind == "error" or (is_failed and shown.strip("#")):
            error = shown or "#VALUE!"
        elif kind == "percentage":
            form = "0%"
        elif kind == "float" and is_padded(shown):
            form = "0" * len(shown)
        if error or form:
            yield from (SpecialCell(*place, error, form) for place in product(rows, columns))
