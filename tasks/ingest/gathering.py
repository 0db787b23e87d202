"""Reads the rows of some centers back from the spill, in the stored form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data_schema.coding import text_key
from ...data_schema.partition import Covariates, Legend
from .spill import Segment


@dataclass
class StoredRows:
    fields: dict[str, np.ndarray]
    """`time`, `event` and the optional fields."""
    covariates: Covariates

    def take(self, rows: np.ndarray) -> "StoredRows":
        legend, *arrays = self.covariates
        return StoredRows(
            {name: values.take(rows) for name, values in self.fields.items()},
            # For rows of a few bytes this is several times quicker than indexing.
            Covariates(legend, *(np.take(array, rows, axis=0) for array in arrays)),
        )


class SpilledCenters:
    """Rows are numbered in the order of the spill. Only their places are held in memory."""

    def __init__(self, names: Sequence[str], segments: Sequence[Segment]) -> None:
        keys, first, last = np.array([text_key(name) for name in names]), min(names), max(names)
        self._pieces: list[tuple[Segment, np.ndarray]] = []
        """Each segment that has any of the rows, and their places in it."""
        centers, times = [np.empty(0, np.uint8)], [np.empty(0)]
        for segment in segments:
            if segment.last_center < first or segment.first_center > last:
                continue
            arrays = segment.open()[1]
            rows, center = _rows_of(keys, arrays)
            if len(rows):
                self._pieces.append((segment, rows))
                centers.append(center)
                times.append(arrays["time"].take(rows))
        self.center = np.concatenate(centers)
        """The place in `names` of each row's center."""
        self.time = np.concatenate(times)
        self._starts = np.cumsum([0] + [len(rows) for _, rows in self._pieces])

    def by_center(self) -> tuple[np.ndarray, np.ndarray]:
        """(all row numbers, center by center; the place of each center's first, and the end)."""
        starts = np.append(0, np.cumsum(np.bincount(self.center)))
        return np.argsort(self.center, kind="stable"), starts

    def _visit(
        self, wanted: np.ndarray | None
    ) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray], np.ndarray, slice]]:
        """For rising row numbers, or all: (a segment's columns, its arrays, the rows' places in
        it, their places among those wanted)."""
        bounds = self._starts if wanted is None else np.searchsorted(wanted, self._starts)
        for at, (segment, rows) in enumerate(self._pieces):
            out = slice(bounds[at], bounds[at + 1])
            if out.start < out.stop:
                taken = rows if wanted is None else rows.take(wanted[out] - self._starts[at])
                yield (*segment.open(), taken, out)

    def hashes(self, wanted: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [arrays["hash"].take(rows) for _, arrays, rows, _ in self._visit(wanted)]
        )

    def codes(self, legend: Legend, category: str) -> np.ndarray:
        found = np.empty(len(self.time), np.uint16)
        for columns, arrays, rows, out in self._visit(None):
            found[out] = _stored_codes(
                columns, arrays["codes"].take(rows, axis=0), legend, category
            )
        return found

    def level_counts(self) -> dict[str, dict[str, int]]:
        """For each categorical column, the rows of each level."""
        found: dict[str, dict[str, int]] = {}
        for columns, arrays, rows, _ in self._visit(None):
            for at, (name, levels) in enumerate(columns["codes"].items()):
                counts = found.setdefault(name, {})
                for level, count in zip(
                    levels, np.bincount(arrays["codes"][rows, at]), strict=False
                ):
                    counts[level] = counts.get(level, 0) + int(count)
        return found

    def read(
        self, legend: Legend, optional: list[str], wanted: np.ndarray | None = None
    ) -> StoredRows:
        """The rows with these rising numbers, or all."""
        time = self.time if wanted is None else self.time.take(wanted)
        count = len(time)
        fields = {"event": np.empty(count, np.uint8)} | {n: np.empty(count) for n in optional}
        covariates = Covariates(
            legend,
            reals=np.empty((count, len(legend.reals))),
            bits=np.zeros((count, (len(legend.bits) + 7) // 8), np.uint8),
            codes=np.empty((count, len(legend.categories)), np.uint16),
        )
        for columns, arrays, rows, out in self._visit(wanted):
            for name, values in fields.items():
                values[out] = arrays[name].take(rows)
            _store_numbers(columns, arrays, rows, covariates.take(out))
            codes = arrays["codes"].take(rows, axis=0)
            for at, name in enumerate(legend.categories):
                covariates.codes[out, at] = _stored_codes(columns, codes, legend, name)
        return StoredRows({"time": time} | fields, covariates)


def _rows_of(keys: np.ndarray, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(a segment's rows of these centers, the place in `keys` of each row's center)."""
    centers, starts = arrays["centers"], arrays["starts"]
    place = np.minimum(np.searchsorted(centers, keys), len(centers) - 1)
    counts = np.where(centers[place] == keys, arrays["counts"][place], 0)
    before = np.cumsum(counts) - counts
    rows = np.repeat(starts[place] - before, counts) + np.arange(counts.sum())
    numbers = np.arange(len(keys), dtype=np.min_scalar_type(len(keys)))
    return rows.astype(np.int32), np.repeat(numbers, counts)


def _stored_codes(
    columns: dict[str, Any], codes: np.ndarray, legend: Legend, category: str
) -> np.ndarray:
    """Of one category. `codes` has some rows of all, as a segment numbers their levels."""
    code_of = legend.codes[category]
    table = np.array([code_of.get(level, 0) for level in columns["codes"][category]], np.uint16)
    return table.take(codes[:, list(columns["codes"]).index(category)])


def _store_numbers(
    columns: dict[str, Any], arrays: dict[str, np.ndarray], rows: np.ndarray, out: Covariates
) -> None:
    """A segment may hold a column in a narrower form than the whole cohort allows."""
    legend = out.legend
    same_reals, same_bits = (tuple(columns[k]) == getattr(legend, k) for k in ("reals", "bits"))
    if same_reals:
        arrays["reals"].take(rows, axis=0, out=out.reals, mode="clip")  # Else it is buffered.
    if same_bits:
        arrays["bits"].take(rows, axis=0, out=out.bits, mode="clip")
    if same_reals and same_bits:
        return
    values: dict[str, np.ndarray] = {}
    for kind in ("reals", "wholes"):
        values.update(zip(columns[kind], arrays[kind].take(rows, axis=0).T, strict=True))
    if not same_bits:
        packed = arrays["bits"].take(rows, axis=0)
        flags = np.unpackbits(packed, bitorder="little").reshape(len(rows), -1)
        values.update(zip(columns["bits"], flags.T, strict=False))
        for at, flag in enumerate(legend.bits):
            out.bits[:, at // 8] |= (values[str(flag)] == 1) * np.uint8(1 << at % 8)
    if not same_reals:
        for at, name in enumerate(legend.reals):
            out.reals[:, at] = values[name]
