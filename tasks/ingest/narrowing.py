"""Brings the kept rows of an encoded chunk to about their stored width, grouped by center."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data_schema import coding as fields
from ...data_schema.changed_cells import LEAST_COLUMNS
from ...data_schema.spec import Spec
from .encode import Encoded, keys_of
from .hashing import RowHashes
from .layout import Layout
from .sorting import rising_order

OPTIONAL_FIELDS = {
    "entry": fields.ENTRY,
    "weight": fields.WEIGHT,
    "offset": fields.OFFSET,
    "subject": fields.SUBJECT,
}
_GLANCE = 32
"""Rows that are looked at first, which shows most real columns to be so at no cost."""
Room = Callable[[tuple[int, int]], np.ndarray]
"""Makes the matrix for a chunk's real columns."""


def optional_fields(spec: Spec) -> list[str]:
    given = {"entry": spec.entry, "weight": spec.weights, "offset": spec.offset, "subject": spec.id}
    return [name for name in OPTIONAL_FIELDS if given[name]]


@dataclass
class CenterTotals:
    """By sorted key of the center."""

    keys: np.ndarray
    rows: np.ndarray
    events: np.ndarray
    hashes: np.ndarray
    """The sum of its rows' hashes, which no order of rows can change."""

    @classmethod
    def merged(cls, parts: list["CenterTotals"]) -> "CenterTotals":
        keys, places = np.unique(np.concatenate([p.keys for p in parts]), return_inverse=True)

        def summed(arrays: list[np.ndarray]) -> np.ndarray:
            sums = np.zeros(len(keys), arrays[0].dtype)
            np.add.at(sums, places, np.concatenate(arrays))
            return sums

        return cls(
            keys,
            rows=summed([part.rows for part in parts]),
            events=summed([part.events for part in parts]),
            hashes=summed([part.hashes for part in parts]),
        )


@dataclass
class NarrowRows:
    """Each covariate is in the narrowest of four arrays that holds this chunk's values exactly."""

    columns: dict[str, Any]
    """The names in `reals`, `wholes` and `bits`, and for `codes` the levels of each name."""
    arrays: dict[str, np.ndarray]
    """Those four, (rows, any); `time`, `event`, `hash` and the optional fields, (rows,); and
    the sorted keys of `centers`, each of which has `counts` rows from its one of `starts`."""
    source_places: np.ndarray | None = None
    """Of wide imputed data: each row's place in the chunk as it was read."""

    @property
    def totals(self) -> CenterTotals:
        starts, counts = self.arrays["starts"], self.arrays["counts"]

        def sums(values: np.ndarray, dtype: type) -> np.ndarray:
            # Hashes wrap round, and their differences still hold.
            running: np.ndarray = np.cumsum(values, dtype=dtype)
            return running[starts + counts - 1] - running[starts] + values[starts]

        events, hashes = (
            sums(self.arrays["event"] > 0, np.int64),
            sums(self.arrays["hash"], np.uint64),
        )
        return CenterTotals(self.arrays["centers"], counts, events, hashes)

    @property
    def center_of_rows(self) -> np.ndarray:
        """Each row's key of its center."""
        stored_order = np.argsort(self.arrays["starts"])
        return np.repeat(self.arrays["centers"][stored_order], self.arrays["counts"][stored_order])

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def cut(self, count: int) -> dict[int, "NarrowRows"]:
        """Up to so many pieces, by their places among as many equal shares. No center is cut."""
        starts, counts = self.arrays["starts"], self.arrays["counts"]
        piece_of = (starts + counts // 2) * count // counts.sum()
        return {
            piece: self._of_centers(piece_of == piece) for piece in np.unique(piece_of).tolist()
        }

    def _of_centers(self, wanted: np.ndarray) -> "NarrowRows":
        """Their rows must lie together."""
        by_center = {key: self.arrays[key][wanted] for key in ("centers", "starts", "counts")}
        first = by_center["starts"].min()
        by_center["starts"] -= first
        rows = slice(first, first + by_center["counts"].sum())
        by_row = {key: array[rows] for key, array in self.arrays.items() if key not in by_center}
        return NarrowRows(self.columns, by_row | by_center)


def narrow(encoded: Encoded, layout: Layout, room: Room) -> NarrowRows | None:
    """None if no row is kept. Centers lie in order of name, as they will be stored."""
    kept = np.flatnonzero(encoded.keep)
    if not len(kept):
        return None
    # In order of time, a large center is later gathered from a few runs of rows, not at random.
    # Imputed sets are matched by the order that their ties have in the source.
    is_stack = layout.spec.imputation in encoded.factors
    kept = kept.take(rising_order(encoded.fields[fields.TIME].take(kept), stable=is_stack))
    center_codes, center_names = encoded.centers
    names, ranks = np.unique(np.array([n or "" for n in center_names], object), return_inverse=True)
    keys = keys_of(names.tolist())
    # NumPy sorts integers of up to 16 bits in linear time.
    center = ranks.astype(np.min_scalar_type(len(keys))).take(center_codes.take(kept))
    by_center = np.argsort(center, kind="stable")
    order, counts = kept.take(by_center), np.bincount(center, minlength=len(keys))
    hashes = RowHashes(len(order))
    hashes.add_coded(fields.CENTER, keys, center.take(by_center))
    arrays = _outcome(encoded, optional_fields(layout.spec), order, hashes)
    columns = _add_covariates(arrays, encoded, layout.covariates, order, hashes, room)
    keys, counts = keys[counts > 0], counts[counts > 0]
    starts, by_key = np.cumsum(counts) - counts, np.argsort(keys)
    arrays["hash"] = hashes.finish()
    arrays |= {"centers": keys[by_key], "starts": starts[by_key], "counts": counts[by_key]}
    is_wide = len(columns["reals"]) >= LEAST_COLUMNS
    return NarrowRows(columns, arrays, order if is_stack and is_wide else None)


def _outcome(
    encoded: Encoded, optional: list[str], order: np.ndarray, hashes: RowHashes
) -> dict[str, np.ndarray]:
    arrays = {}
    for name, place in ({"time": fields.TIME, "event": fields.EVENT} | OPTIONAL_FIELDS).items():
        if name in OPTIONAL_FIELDS and name not in optional:
            hashes.add([place], encoded.fields[place][None, :1])
        else:
            arrays[name] = encoded.fields[place].take(order)
            hashes.add([place], arrays[name][None])
    return arrays | {"event": arrays["event"].astype(np.uint8)}


def _add_covariates(
    arrays: dict[str, np.ndarray],
    encoded: Encoded,
    names: list[str],
    order: np.ndarray,
    hashes: RowHashes,
    room: Room,
) -> dict[str, Any]:
    """Returns `NarrowRows.columns`."""
    place = {name: at for at, name in enumerate(sorted(names), fields.FIRST_COVARIATE)}
    reals, wholes, bits, codes, levels = [], {}, {}, {}, {}
    for name in names:
        if name in encoded.factors:
            row_codes, texts = encoded.factors[name]
            row_codes = row_codes.take(order)
            hashes.add_coded(place[name], keys_of(texts), row_codes)
            codes[name], levels[name] = row_codes.astype(np.min_scalar_type(len(texts))), texts
        elif (whole := _as_whole(encoded.fields[place[name]], order)) is None:
            reals.append(name)
        elif whole.view(np.uint16).max() <= 1:
            bits[name] = whole.astype(np.uint8)
            hashes.add_coded(place[name], np.array([0.0, 1.0]), bits[name])
        else:
            wholes[name] = whole
            hashes.add([place[name]], whole[None])
    real_places = [place[name] for name in reals]
    arrays["reals"] = room((len(order), len(reals)))
    hashes.add_as_rows(
        real_places, [encoded.fields[p] for p in real_places], order, arrays["reals"]
    )
    for kind, columns in (("wholes", wholes), ("codes", codes)):
        arrays[kind] = np.column_stack([*columns.values()] or [np.empty((len(order), 0))])
    packed = np.zeros(((len(bits) + 7) // 8, len(order)), np.uint8)
    for at, flags in enumerate(bits.values()):
        packed[at // 8] |= flags * np.uint8(1 << at % 8)
    arrays["bits"] = np.ascontiguousarray(packed.T)
    return {"reals": reals, "wholes": list(wholes), "bits": list(bits), "codes": levels}


def _as_whole(values: np.ndarray, order: np.ndarray) -> np.ndarray | None:
    """These rows as int16, if that changes none."""
    for rows in (order[:_GLANCE], order):
        taken = values.take(rows)
        with np.errstate(invalid="ignore"):
            whole = taken.astype(np.int16)
            if not (whole == taken).all():
                return None
    return whole


Dropped = Counter[tuple[float, str]]
"""Rows that were not kept, by the key of their center and the reason."""


def dropped_rows(encoded: Encoded) -> Dropped:
    dropped: Dropped = Counter()
    for reason, places in encoded.dropped:
        keys, counts = np.unique(encoded.fields[fields.CENTER][places], return_counts=True)
        for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
            dropped[key, reason] += count
    return dropped
