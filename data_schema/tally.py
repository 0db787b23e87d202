"""What a scan has seen, counted chunk by chunk so that verdicts hold for the whole file."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from .compiled import kernel


@dataclass(frozen=True)
class Reading:
    """Choices that the whole file settles. A scan that finds them wrong is repeated."""

    text_columns: frozenset[str] = frozenset()
    decimals: dict[str, str] = field(default_factory=dict)
    careful: bool = False
    date_order: str | None = None


@dataclass
class Finding:
    """Rows with one kind of fault, and where the first lies."""

    count: int
    row: int
    origin: str = ""


@dataclass
class ColumnTally:
    kind: str = "number"
    """How the column was read: number, date or text."""
    missing: int = 0
    numbers: int = 0
    low: float = np.inf
    high: float = -np.inf
    whole: bool = True
    distinct: bool = True
    """Whether no chunk repeated a value, as an identifier would not."""
    evidence: Counter[str] = field(default_factory=Counter)
    levels: Counter[str] = field(default_factory=Counter)

    @property
    def binary(self) -> bool:
        return self.whole and self.low >= 0 and self.high <= 1

    def observe(self, values: np.ndarray) -> tuple[int, int]:
        """Take in a chunk of numbers; returns how many are NaN and how many infinite."""
        absent, infinite, self.low, self.high, self.whole = _profile(_read_only(values))
        self.numbers = len(values) - absent
        spread_out = self.whole and self.high - self.low + 1 >= self.numbers
        self.distinct = spread_out and len(np.unique(values)) >= self.numbers
        return absent, infinite

    def add(self, other: "ColumnTally") -> None:
        self.kind = other.kind
        self.missing += other.missing
        self.numbers += other.numbers
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.whole &= other.whole
        self.distinct &= other.distinct
        self.evidence.update(other.evidence)
        self.levels.update(other.levels)


@dataclass
class Tally:
    rows_read: int = 0
    rows_kept: int = 0
    events: int = 0
    excluded: Counter[str] = field(default_factory=Counter)
    """Rows left out, by reason, in the order in which the rules apply."""
    ragged: Counter[str] = field(default_factory=Counter)
    columns: dict[str, ColumnTally] = field(default_factory=lambda: defaultdict(ColumnTally))
    findings: dict[tuple[str, str], Finding] = field(default_factory=dict)
    """Keyed by (fault, column)."""
    levels_kept: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    centers: dict[float, str] = field(default_factory=dict)
    _rows_in: Counter[str] = field(default_factory=Counter)

    def add(self, chunk: "Tally", origin: str) -> None:
        """Chunks must come in file order, so that row numbers are right."""
        for key, found in chunk.findings.items():
            first = Finding(0, self._rows_in[origin] + found.row + 1, origin)
            self.findings.setdefault(key, first).count += found.count
        self._rows_in[origin] += chunk.rows_read
        self.rows_read += chunk.rows_read
        self.rows_kept += chunk.rows_kept
        self.events += chunk.events
        self.excluded.update(chunk.excluded)
        self.ragged.update(chunk.ragged)
        self.centers.update(chunk.centers)
        for name, column in chunk.columns.items():
            self.columns[name].add(column)
        for name, levels in chunk.levels_kept.items():
            self.levels_kept[name].update(levels)


def _read_only(values: np.ndarray) -> np.ndarray:
    """One array type means one compilation."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


@kernel
def _profile(values: np.ndarray) -> tuple[int, int, float, float, bool]:
    """(NaNs, values too large to square, smallest, largest, whether all are whole numbers)."""
    absent = infinite = fractional = 0
    for index in range(len(values)):
        value = values[index]
        absent += value != value
        infinite += abs(value) > 1e100
        fractional += value > np.floor(value)
    low, high = np.inf, -np.inf
    if fractional == 0:  # Only whole numbers can be flags, codes or identifiers.
        for index in range(len(values)):
            low = values[index] if values[index] < low else low
            high = values[index] if values[index] > high else high
    return absent, infinite, low, high, fractional == 0
