"""SAS, Stata, SPSS and Excel files."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..errors import InputError, listed, suggestion
from .base import HEADER_SEARCH_ROWS, Chunk, Piece, Reader, ReadOptions, chunk_rows, find_header
from .columnar import cell_text, to_arrow

STATISTICAL_SUFFIXES = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}


class StatisticalReader(Reader):
    """Values are read as stored: value labels are not applied, special missings are missing."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        import pyreadstat

        super().__init__(path)
        function = getattr(pyreadstat, STATISTICAL_SUFFIXES[path.suffix.lower()])
        self._read = partial(function, str(path), encoding=options.encoding, output_format="dict")
        _, self._meta = self._read(metadataonly=True)
        self.set_columns(self._meta.column_names)
        if path.suffix.lower() == ".xpt" and path.stat().st_size % 80:
            raise EOFError  # A transport file holds no row count, but is whole 80-byte records.

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        names = [self._meta.column_names[place] for place in places]
        # Each call skips the rows before it anew, so calls are few and large.
        step, done = 2 * chunk_rows(len(names)), 0
        while self._meta.number_rows is None or done < self._meta.number_rows:
            columns = self._block(names, done, step)
            table = pa.table([to_arrow(columns[name]) for name in names], names=names)
            done += len(table)
            yield partial(Piece, table)
            if len(table) < step:
                break
        if done < (self._meta.number_rows or 0):
            raise EOFError

    def _block(self, names: list[str], offset: int, limit: int) -> Any:
        window = {"usecols": names, "row_offset": offset, "row_limit": limit}
        try:
            return self._read(**window)[0]
        except UnicodeDecodeError:
            if self._read.keywords["encoding"]:
                raise
        self.notices.add(f"{self.name} is not UTF-8 and was read as Windows-1252 (--encoding).")
        return self._read(**window, encoding="WINDOWS-1252")[0]


class ExcelReader(Reader):
    """Cells become text, so a sheet is judged as the same table saved as CSV would be."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        from python_calamine import CalamineWorkbook

        super().__init__(path)
        book = CalamineWorkbook.from_path(str(path))
        if options.sheet is not None and options.sheet not in book.sheet_names:
            hint = suggestion(options.sheet, book.sheet_names)
            raise InputError(
                f"{path} has no sheet {options.sheet!r}.{hint} It has {listed(book.sheet_names)}."
            )
        found = []
        for name in [options.sheet] if options.sheet is not None else book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            top = list(islice(_rows(sheet), HEADER_SEARCH_ROWS)) if sheet.height else []
            header, hits = find_header(top, options.expected)
            if header >= 0:
                found.append((hits, name, sheet, header, top[header]))
        best = [entry for entry in found if entry[0] == max(hits for hits, *_ in found)]
        if not best:
            raise InputError(f"{path} is empty. Check the export.")
        if len(best) > 1:
            names = listed(entry[1] for entry in best)
            raise InputError(f"{path} has several sheets of data: {names}. Choose with --sheet.")
        _, _, self._sheet, self._header, columns = best[0]
        self.set_columns(columns)

    def chunks(self, places: list[int]) -> Iterator[Chunk]:
        rows = islice(_rows(self._sheet), self._header + 1, None)
        for first in rows:
            block = chain([first], islice(rows, chunk_rows(len(self.columns))))
            columns = zip(*([row[place] for place in places] for row in block), strict=True)
            arrays = [pa.array(column, pa.string()) for column in columns]
            yield partial(Piece, pa.table(arrays, names=[str(place) for place in places]))


def _rows(sheet: Any) -> Iterator[list[str]]:
    return ([cell_text(cell) for cell in row] for row in sheet.iter_rows())
