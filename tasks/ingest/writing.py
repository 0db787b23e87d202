"""Writes stored rows to a partition file, a block at a time."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from ...data_schema.changed_cells import ChangedCells
from ...data_schema.partition import TO_THE_END, Legend, Partition, PartitionWriter
from .gathering import StoredRows


def _start_file(
    scratch: Path,
    centers: list[str],
    count: int,
    legend: Legend,
    optional: list[str],
    base: str | None,
) -> PartitionWriter:
    """With the name of a `base`, the file holds its reals as changes to that file's."""
    header, width = {"centers": centers, **asdict(legend)}, len(legend.reals)
    shapes = {
        "starts": ("<i8", [len(centers) + 1]),
        "means": ("<f8", [len(centers), width]),
        "event": ("u1", [count]),
        **dict.fromkeys(["time", *optional], ("<f8", [count])),
        "bits": ("u1", [count, (len(legend.bits) + 7) // 8]),
        "codes": ("<u2", [count, len(legend.categories)]),
    }
    if base is None:
        return PartitionWriter(scratch, header, shapes | {"reals": ("<f8", [count, width])})
    changes = {
        "changed": ("u1", [count, (width + 7) // 8]),
        "first_change": ("<i8", [count]),
        "changes": ("<f8", [TO_THE_END]),
    }
    return PartitionWriter(scratch, header | {"base": base}, shapes | changes)


class RowWriter:
    def __init__(
        self,
        scratch: Path,
        centers: list[str],
        starts: np.ndarray,
        legend: Legend,
        optional: list[str],
        base: Path | None = None,
    ) -> None:
        """`starts` has each center's first row, and the end. A `base` has their twins."""
        base_name = base.name if base else None
        self._writer = _start_file(scratch, centers, int(starts[-1]), legend, optional, base_name)
        self._base = Partition(base) if base else None
        self._starts, self._sums = starts, np.zeros((len(centers), len(legend.reals)))
        self._rows = self._changes = 0

    def append(self, block: StoredRows) -> None:
        _, reals, bits, codes = block.covariates
        arrays = block.fields | self._stored_form(reals) | {"bits": bits, "codes": codes}
        for name, values in arrays.items():
            self._writer.append(name, values)
        bounds = np.clip(self._starts - self._rows, 0, len(reals))
        for place in np.flatnonzero(np.diff(bounds)):
            self._sums[place] += reals[bounds[place] : bounds[place + 1]].sum(axis=0)
        self._rows += len(reals)

    def _stored_form(self, reals: np.ndarray) -> dict[str, np.ndarray]:
        if self._base is None:
            return {"reals": reals}
        own = ChangedCells.between(self._base["reals"][self._rows : self._rows + len(reals)], reals)
        in_file = own._replace(first_change=own.first_change + self._changes)
        self._changes += len(own.changes)
        return in_file._asdict()

    def finish(self, folder: Path) -> str:
        self._writer.append("starts", self._starts)
        self._writer.append("means", self._sums / np.diff(self._starts)[:, None])
        return self._writer.finish(folder)
