"""One set of results, in memory and on disk. It holds no patient rows."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from ..data_schema.errors import InputError, TvcoxError
from ..data_schema.manifest import Manifest
from ..data_schema.spec import Spec
from ..tasks.basis import Basis
from .blocks import Blocks
from .files import read_json, write_json
from .inference.curves import Curves

FORMAT_VERSION = 1
_TEXT_COLUMNS = ("term", "center", "label", "column", "most_moved_term")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+]\d+(\.\d+)?")


def require_known_format(version: object, where: Path) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{where} has format version {version}, which is newer than this tvcox can read "
            f"({FORMAT_VERSION}). Upgrade tvcox to open it."
        )


@dataclass
class Results:
    spec: Spec
    manifest: Manifest
    basis: Basis
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    arrays: dict[str, np.ndarray]
    """In the data's units; docs/formats.md lists them."""
    timing: dict[str, Any]

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(np.array([t.varies for t in self.manifest.coding.terms]), self.basis.size)

    @cached_property
    def curves(self) -> Curves:
        return Curves(
            [term.name for term in self.manifest.coding.terms],
            self.basis,
            self.arrays["theta"],
            self.blocks.spread(self.arrays["covariance"]),
            self.summary["unsupported"],
        )

    def main_tests(self, test: str = "constant") -> pd.DataFrame:
        """The rows that the report leads with: from the information, or robust with an id."""
        tests = self.tables["tests"]
        return tests[(tests["test"] == test) & (tests["variance"] == self.summary["variance"])]

    def save(self, folder: Path) -> None:
        folder.mkdir()
        write_json(folder / "summary.json", self.summary)
        write_json(folder / "timing.json", self.timing)
        model = {
            "format_version": FORMAT_VERSION,
            "spec": self.spec.model_dump(mode="json"),
            "breaks": self.basis.breaks.tolist(),
            "degree": self.basis.degree,
            "knot_ends_period": self.basis.knot_ends_period,
            "tables": list(self.tables),
        }
        write_json(folder / "model.json", model)
        (folder / "manifest.json").write_text(self.manifest.model_dump_json(), "utf-8")
        np.savez(folder / "model.npz", **self.arrays)  # type: ignore[arg-type]
        for name, table in self.tables.items():
            write_csv(table, folder / f"{name}.csv")

    @classmethod
    def load(cls, folder: Path) -> "Results":
        try:
            model, summary = read_json(folder / "model.json"), read_json(folder / "summary.json")
            for stored in (model, summary):
                require_known_format(stored["format_version"], folder)
            with np.load(folder / "model.npz") as file:
                arrays = dict(file)
            return cls(
                Spec.model_validate(model["spec"]),
                read_manifest(folder),
                Basis(model["breaks"], model["degree"], model.get("knot_ends_period", False)),
                summary,
                {name: read_csv(folder / f"{name}.csv") for name in model["tables"]},
                arrays,
                read_json(folder / "timing.json"),
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            raise TvcoxError(
                f"The results in {folder} are damaged ({type(error).__name__}). Restore them from "
                "a backup, or fit again with --overwrite."
            ) from None


def read_manifest(folder: Path) -> Manifest:
    return Manifest.model_validate_json((folder / "manifest.json").read_bytes())


def as_cell(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def _from_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _map_text(table: pa.Table, change: Any) -> pa.Table:
    for index, name in enumerate(table.column_names):
        if name in _TEXT_COLUMNS:
            encoded = table.column(name).cast(pa.string()).combine_chunks().dictionary_encode()
            texts = pa.array([change(text) for text in encoded.dictionary.to_pylist()], pa.string())
            table = table.set_column(index, name, texts.take(encoded.indices))
    return table


def write_csv(frame: pd.DataFrame, target: Any, header: bool = True) -> None:
    """`target` is a path or a binary file. Numbers keep every digit."""
    if isinstance(target, Path):
        with target.open("wb") as file:
            write_csv(frame, file)
        return
    if header:
        target.write((",".join(frame.columns) + "\n").encode())
    table = _map_text(pa.Table.from_pandas(frame, preserve_index=False, nthreads=1), as_cell)
    # R and spreadsheets read TRUE and FALSE as logical values, but not Arrow's lower case.
    for index, field in enumerate(table.schema):
        if pa.types.is_boolean(field.type):
            words = pa.array(["FALSE", "TRUE"]).take(table.column(index).cast(pa.int8()))
            table = table.set_column(index, field.name, words)
    arrow_csv.write_csv(
        table, target, arrow_csv.WriteOptions(include_header=False, batch_size=2**14)
    )


def read_csv(path: Path) -> pd.DataFrame:
    types = dict.fromkeys(_TEXT_COLUMNS, pa.string()) | {"time": pa.float64()}
    table = arrow_csv.read_csv(
        path,
        parse_options=arrow_csv.ParseOptions(newlines_in_values=True),
        convert_options=arrow_csv.ConvertOptions(column_types=types),
    )
    return _map_text(table, _from_cell).to_pandas()
