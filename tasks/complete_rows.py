"""Takes the rows that lack a value out of stored partitions, as reading them anew would have."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..data_schema import coding as fields
from ..data_schema.coding import Coding, text_key
from ..data_schema.partition import Covariates, Partition
from .ingest.gathering import StoredRows
from .ingest.hashing import row_hashes
from .ingest.narrowing import OPTIONAL_FIELDS
from .ingest.writing import RowWriter


@dataclass
class Incomplete:
    """One center's rows that lack a value in some columns."""

    by_column: Counter[str] = field(default_factory=Counter)
    """A row counts for the first column that it lacks."""
    events: int = 0
    content: int = 0
    """The sum of their hashes."""


def _is_missing(covariates: Covariates, name: str) -> np.ndarray:
    values = covariates.column(name)
    return values == 0 if name in covariates.legend.categories else np.isnan(values)


def find_incomplete(
    stored: Partition, places: Sequence[int], columns: Sequence[str], coding: Coding
) -> dict[int, Incomplete]:
    """By the place of each center that has such rows."""
    centers: dict[int, Incomplete] = {}
    for place, rows in stored.blocks(places):
        covariates, lacking = stored.read(rows), np.zeros(len(rows), bool)
        for name in columns:
            if (first_lack := _is_missing(covariates, name) & ~lacking).any():
                centers.setdefault(place, Incomplete()).by_column[name] += int(first_lack.sum())
                lacking |= first_lack
        if lacking.any():
            encoded = _encoded(stored, place, rows[lacking], coding)
            centers[place].events += int(np.count_nonzero(encoded[:, fields.EVENT]))
            centers[place].content += int(row_hashes(encoded).sum())
    return centers


def _encoded(stored: Partition, place: int, rows: np.ndarray, coding: Coding) -> np.ndarray:
    """The rows as they were when their hashes were taken."""
    encoded = np.zeros((len(rows), fields.FIRST_COVARIATE + len(coding.covariates)))
    encoded[:, fields.CENTER], encoded[:, fields.WEIGHT] = text_key(stored.centers[place]), 1.0
    for name, at in ({"time": fields.TIME, "event": fields.EVENT} | OPTIONAL_FIELDS).items():
        if name in stored:
            encoded[:, at] = stored[name][rows]
    covariates, legend = stored.read(rows), stored.legend
    levels = dict(zip(legend.categories, legend.levels, strict=True))
    for name, at in coding.fields.items():
        values = covariates.column(name)
        if name in levels:
            values = np.array([np.nan, *map(text_key, levels[name])])[values]
        encoded[:, at] = values
    return encoded


def write_complete(
    stored: Partition, counts: dict[int, int], columns: Sequence[str], scratch: Path, folder: Path
) -> str:
    """A new file with the complete rows, of which `counts` has the number by center's place."""
    names, starts = [stored.centers[place] for place in counts], np.cumsum([0, *counts.values()])
    optional = [name for name in OPTIONAL_FIELDS if name in stored]
    writer = RowWriter(scratch, names, starts, stored.legend, optional)
    for _, rows in stored.blocks(counts):
        covariates = stored.read(rows)
        complete = ~np.any([_is_missing(covariates, name) for name in columns], axis=0)
        outcome = {name: stored[name][rows] for name in ("time", "event", *optional)}
        writer.append(StoredRows(outcome, covariates).take(np.flatnonzero(complete)))
    return writer.finish(folder)
