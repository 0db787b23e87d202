"""What a task is told about its partitions, and the bounded cache that a process keeps of them."""

import shlex
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..data_schema.coding import Coding
from ..data_schema.design import Design
from ..data_schema.errors import DamagedPartitionError, TvcoxError, listed
from ..data_schema.partition import Partition, is_intact
from .tracebacks import headline

Value = TypeVar("Value")


@dataclass(frozen=True)
class TimeBlock:
    """Some neighbouring rows of a large center, which are sorted by time.

    The rows that fail at one time stay together, so they have a range of their own. A block that
    has events is a *span*, and the spans of a center are numbered in order of time. All causes
    share the ranges, and each has its own spans.
    """

    censored: range
    failing: range
    spans_before: int
    last_event_before: float
    event_times: tuple[float, float] | None
    """The first and the last."""
    lateness: float
    """The share of the center's rows that come before its middle."""
    later_at_risk: tuple[float, float] = (0.0, 0.0)
    """The number and the weight of the later blocks' rows that are at risk at all of them."""


@dataclass(frozen=True)
class Part:
    """A partition file as one model sees it. It is in every request and in every cache key."""

    path: str
    live: tuple[int, ...]
    """The places in it of the centers that are still current."""
    label: str
    """Names of its centers, for messages."""
    rows: int
    design: Design
    format_1_coding: Coding | None = field(default=None, compare=False)
    block: TimeBlock | None = None
    """If it stands for only this much of its one center."""
    cause: int = 0
    """The code of the rows that count as events. With 0, every code does."""

    @property
    def cost(self) -> float:
        """Of a pass, in average rows. Late rows are at risk for longer."""
        return self.rows * (0.5 + self.block.lateness) if self.block else self.rows

    @property
    def name(self) -> str:
        """Tells it from the other parts of a data set, and can begin a file's name."""
        stem = Path(self.path).stem
        return f"{stem}-{self.block.censored.start}" if self.block else stem


@dataclass(frozen=True)
class Context:
    run: str
    """Nothing cached, not even a checksum, is trusted from one run to the next."""
    cache_bytes: int


class Worth(IntEnum):
    """How much time a byte of the cache saves. An entry displaces those that are worth less."""

    TILE = 0
    RISK_SETS = 1
    SUBSAMPLE = 2
    RESULT = 3


class _Entry(NamedTuple):
    version: Hashable
    value: Any
    size: int


class _Shelves:
    """The entries of one run."""

    def __init__(self) -> None:
        self.entries: dict[Worth, dict[Hashable, _Entry]] = {worth: {} for worth in Worth}
        self.used = 0

    def put(self, worth: Worth, key: Hashable, entry: _Entry, limit: int) -> None:
        if replaced := self.entries[worth].pop(key, None):
            self.used -= replaced.size
        for lesser in (self.entries[other] for other in Worth if other < worth):
            while lesser and entry.size and self.used + entry.size > limit >= entry.size:
                self.used -= lesser.popitem()[1].size
        if not entry.size or self.used + entry.size <= limit:
            self.entries[worth][key] = entry
            self.used += entry.size


class _Cache:
    """Keeps what it saw first. Passes go round the data, which would defeat least-recently-used."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs: dict[str, _Shelves] = {}

    def get(
        self,
        context: Context,
        key: Hashable,
        make: Callable[[], Value],
        size: Callable[[Value], int],
        worth: Worth = Worth.RESULT,
        version: Hashable = None,
    ) -> Value:
        """A key holds one version at a time."""
        shelves = self._runs.get(context.run)
        found = shelves.entries[worth].get(key) if shelves else None
        if found is not None and found.version == version:
            return found.value
        value = make()
        entry = _Entry(version, value, size(value))
        with self._lock:
            shelves = self._runs.setdefault(context.run, _Shelves())
            used = sum(run.used for run in self._runs.values())
            if entry.size and used + entry.size > context.cache_bytes:
                self._runs = {context.run: shelves}
            shelves.put(worth, key, entry, context.cache_bytes)
        return value

    def drop(self, context: Context, worth: Worth) -> None:
        shelves = self._runs.get(context.run)
        if shelves and shelves.entries[worth]:
            with self._lock:
                shelves.used -= sum(entry.size for entry in shelves.entries[worth].values())
                shelves.entries[worth].clear()

    def forget(self, run: str) -> None:
        with self._lock:
            self._runs.pop(run, None)


CACHE = _Cache()


def forget_run(run: str) -> None:
    CACHE.forget(run)


def open_partition(part: Part, context: Context) -> Partition:
    """The file of a block was checked when it was cut, and is not read whole by every worker."""

    def check(path: str) -> None:
        if not (part.block or CACHE.get(context, path, lambda: is_intact(Path(path)), lambda _: 0)):
            raise DamagedPartitionError(
                f"The partition of {part.label} is damaged or missing: {shlex.quote(path)}"
            )

    check(part.path)
    stored = Partition(part.path, part.format_1_coding)
    if stored.base:
        check(str(stored.base))
    return stored


@contextmanager
def working_on(part: Part) -> Iterator[None]:
    """Make any failure name the centers that it happened in."""
    try:
        yield
    except TvcoxError:
        raise
    except Exception as error:
        raise TvcoxError(f"A task failed on {part.label}: {headline(error)}") from error


def describe_centers(names: list[str]) -> str:
    return f"center{'s' if len(names) > 1 else ''} {listed(names)}"
