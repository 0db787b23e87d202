"""Cores and memory: how they are shared out, and what a fit would need."""

from dataclasses import dataclass

from ...data_schema.errors import InputError
from ...data_schema.spec import Spec
from .grants import usable_cores, usable_memory

MIB = 2**20
PROCESS_BYTES = 280 * MIB
"""A worker with its libraries loaded and one tile in hand."""
INGEST_BYTES = 200 * MIB
"""What a task needs to read a chunk, or to store a load of rows."""
BYTES_PER_SORTED_ROW = 50
"""What it needs besides for each row of a center that it stores, whatever the row's width."""
BYTES_PER_ROW, BYTES_PER_CELL = 400, 10
"""What a worker holds for each row of the part that it is working on, and for each of its terms."""


def parse_memory(text: str) -> int:
    from dask.utils import parse_bytes

    try:
        if (size := parse_bytes(text)) > 0:
            return size
    except (ValueError, OverflowError):
        pass
    raise InputError(f"Cannot read the memory size {text!r}. Write it like 4GiB or 500MB.")


def size_text(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / MIB:.0f} MiB"


@dataclass(frozen=True)
class Resources:
    driver_threads: int
    driver_bytes: int
    worker_bytes: int | None
    """The limit that the user set, if any."""

    @classmethod
    def of(cls, spec: Spec) -> "Resources":
        limit = parse_memory(spec.memory_limit) if spec.memory_limit else None
        threads = min(usable_cores(), 8)
        if spec.workers and not spec.cluster:  # N local workers means N cores, also for ingest.
            threads = min(threads, spec.workers)
        memory = usable_memory()
        if limit and spec.workers == 0:
            memory = min(memory, limit)
        return cls(max(1, min(threads, memory // (400 * MIB))), memory, limit)

    @property
    def spill_bytes(self) -> int:
        """Of rows that ingest may hold. They are gone before a fit's larger cache fills."""
        return 0 if self.worker_bytes else min(self.driver_bytes // 8, 4096 * MIB)


@dataclass(frozen=True)
class Demand:
    """The memory that a model of this size needs, apart from caches."""

    n_terms: int
    n_coefficients: int
    n_pairs: int
    full: bool
    robust: bool = False
    largest_rows: int = 0

    @property
    def task_bytes(self) -> int:
        matrices = 2 * 8 * self.n_pairs * self.n_terms**2 if self.full else 0
        sandwich = 96 * MIB + 16 * self.full * self.n_coefficients**2 if self.robust else 0
        by_row = BYTES_PER_ROW + BYTES_PER_CELL * self.n_terms
        return max(matrices, sandwich) + by_row * self.largest_rows

    @property
    def driver_bytes(self) -> int:
        return PROCESS_BYTES + 8 * 8 * self.full * self.n_coefficients**2

    def require(self, where: str, needed: int, available: int) -> None:
        if needed <= available:
            return
        remedies = ["give it more memory" if where == "the driver" else "raise --memory-limit"]
        if self.full and self.n_coefficients > 500:
            remedies += [
                "lower --basis",
                "use fewer covariates",
                "use --solver mmsa-stepwise --covariance block, which holds no large matrix",
            ]
        raise InputError(
            f"This fit ({self.n_terms:,} terms, {self.n_coefficients:,} coefficients) needs about "
            f"{size_text(needed)} of memory in {where}, which has {size_text(available)}. "
            f"To go on, {', or '.join(remedies)}."
        )

    def require_of(self, resources: Resources) -> None:
        if resources.worker_bytes:
            self.require("each worker", PROCESS_BYTES + self.task_bytes, resources.worker_bytes)
        self.require("the driver", self.driver_bytes, resources.driver_bytes)


def default_workers(memory: int, worker_bytes: int) -> int:
    """A worker for each core, or as many as `memory` holds."""
    return max(1, min(usable_cores(), memory // worker_bytes))


def cache_bytes(process_limit: int, working_bytes: int) -> int:
    """Half of what is spare, which leaves room for the allocator and for results in transit."""
    return max(0, (process_limit - PROCESS_BYTES - working_bytes - 100 * MIB) // 2)
