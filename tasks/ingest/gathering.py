"""Reads the rows of some centers back from the spill, in the stored form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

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
            if not segment.may_hold(first, last):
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

    def _visit(self, wanted: np.ndarray | None) -> Iterator[tuple["_Found", slice]]:
        """For rising row numbers, or all: (those of a segment, their places among them)."""
        bounds = self._starts if wanted is None else np.searchsorted(wanted, self._starts)
        for at, (segment, rows) in enumerate(self._pieces):
            out = slice(bounds[at], bounds[at + 1])
            if out.start < out.stop:
                taken = rows if wanted is None else rows.take(wanted[out] - self._starts[at])
                yield _Found(segment, taken), out

    def hashes(self, wanted: np.ndarray) -> np.ndarray:
        return np.concatenate([found.take("hash") for found, _ in self._visit(wanted)])

    def codes(self, legend: Legend, category: str) -> np.ndarray:
        return np.concatenate([found.codes(legend, category) for found, _ in self._visit(None)])

    def level_counts(self) -> dict[str, dict[str, int]]:
        """For each categorical column, the rows of each level."""
        totals: dict[str, dict[str, int]] = {}
        for found, _ in self._visit(None):
            for codes, (name, levels) in zip(
                found.own_codes.T, found.columns["codes"].items(), strict=True
            ):
                counts = totals.setdefault(name, {})
                for level, count in zip(levels, np.bincount(codes), strict=False):
                    counts[level] = counts.get(level, 0) + int(count)
        return totals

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
        for found, out in self._visit(wanted):
            for name, values in fields.items():
                values[out] = found.take(name)
            found.store_numbers(covariates.take(out))
            for at, name in enumerate(legend.categories):
                covariates.codes[out, at] = found.codes(legend, name)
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


class _Found:
    """Some rows of one segment."""

    def __init__(self, segment: Segment, rows: np.ndarray) -> None:
        self.columns, self._arrays = segment.open()
        self._repeats, self._rows = segment.repeats, rows

    def take(self, name: str) -> np.ndarray:
        return self._arrays[name].take(self._rows, axis=0)

    @cached_property
    def own_codes(self) -> np.ndarray:
        """Of all categories, as the segment numbers their levels."""
        return self.take("codes")

    def codes(self, legend: Legend, category: str) -> np.ndarray:
        categories, code_of = self.columns["codes"], legend.codes[category]
        table = np.array([code_of.get(level, 0) for level in categories[category]], np.uint16)
        return table.take(self.own_codes[:, list(categories).index(category)])

    def _reals(self, out: np.ndarray) -> np.ndarray:
        if self._repeats:
            self._repeats.take(self._rows, out)
        else:  # In any other mode the rows are buffered.
            self._arrays["reals"].take(self._rows, axis=0, out=out, mode="clip")
        return out

    def store_numbers(self, out: Covariates) -> None:
        """A segment may hold a column in a narrower form than the whole cohort allows."""
        legend, columns, count = out.legend, self.columns, len(self._rows)
        same_reals, same_bits = (tuple(columns[k]) == getattr(legend, k) for k in ("reals", "bits"))
        reals = self._reals(out.reals if same_reals else np.empty((count, len(columns["reals"]))))
        if same_bits:
            self._arrays["bits"].take(self._rows, axis=0, out=out.bits, mode="clip")
        if same_reals and same_bits:
            return
        values = dict(zip(columns["reals"], reals.T, strict=True))
        values.update(zip(columns["wholes"], self.take("wholes").T, strict=True))
        if not same_bits:
            flags = np.unpackbits(self.take("bits"), bitorder="little").reshape(count, -1)
            values.update(zip(columns["bits"], flags.T, strict=False))
            for at, flag in enumerate(legend.bits):
                out.bits[:, at // 8] |= (values[str(flag)] == 1) * np.uint8(1 << at % 8)
        if not same_reals:
            for at, name in enumerate(legend.reals):
                out.reals[:, at] = values[name]
