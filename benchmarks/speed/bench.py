"""Makes each fit once however many cases use it, checks its answer, and keeps the tables."""

import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from tvcox.pipeline.simulation import KIDNEY_VARYING, Simulation

from .. import measure
from ..measure import FLAGS, OURS, WORK, Measured, bytes_in, data_file

SAME_ESTIMATE = 0.02
"""In standard errors. Two fits may each stop 0.01 from the maximum."""


@dataclass(frozen=True)
class Sizes:
    registry: Simulation
    many_centers: int
    one_center: tuple[int, ...]
    """The last is for the workers, and the one before for the released version."""
    kidney: tuple[int, ...]
    """The last is for the memory limit, and the one before for the released version."""
    bam: Simulation
    peers: tuple[tuple[str, Simulation], ...]
    wide_terms: int
    text_rows: int
    workers: tuple[int, ...]


FULL = Sizes(
    registry=Simulation("1", 347_668, 293, 164, unevenness=0.8),
    many_centers=20_000,
    one_center=(10**4, 10**5, 10**6, 3 * 10**6),
    kidney=(10**5, 10**6, 10**7, 10**8),
    bam=Simulation("2", 100_000, 100, 20),
    peers=(
        ("surtvep", Simulation("1", 10_000, 10, 20)),
        ("surtvep", Simulation("1", 10_000, 1, 20)),
        ("coxph", Simulation("1", 2_000, 10, 10)),
    ),
    wide_terms=3000,
    text_rows=100_000,
    workers=(2, 8, 16),
)
TRIAL = Sizes(
    registry=Simulation("1", 20_000, 10, 6, unevenness=0.8),
    many_centers=200,
    one_center=(10_000, 20_000),
    kidney=(50_000, 100_000),
    bam=Simulation("2", 4_000, 4, 5),
    peers=(("surtvep", Simulation("1", 1_000, 2, 5)), ("coxph", Simulation("1", 600, 2, 2))),
    wide_terms=100,
    text_rows=1_000,
    workers=(2,),
)


@dataclass
class Fitted(Measured):
    stored_bytes: int = 0
    files: int = 0

    @property
    def passes(self) -> list[dict[str, Any]]:
        """Their times, by purpose and kind."""
        return self.read("timing.json")["passes"]

    @property
    def ingest_seconds(self) -> float:
        stages = self.read("timing.json")["stages"]
        return stages["Reading"] + stages["Partitioning"]


class Bench:
    def __init__(self, sizes: Sizes, released: list[str]) -> None:
        self.sizes, self.released = sizes, released
        self._fits: dict[tuple, Fitted] = {}
        self._turns: dict[tuple, list[float]] = defaultdict(list)
        self._warm: set[bool] = set()
        self._numbers = count()
        shutil.rmtree(WORK / "studies", ignore_errors=True)
        (WORK / "tables").mkdir(parents=True, exist_ok=True)
        # Both versions keep their Python bytecode, as an installed package does.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(WORK / "bytecode")

    @cached_property
    def dgemm_seconds(self) -> float:
        return measure.dgemm_seconds()

    def cache(self, released: bool) -> Path:
        """Of compiled code."""
        return WORK / "compiled" / ("released" if released else "ours")

    def run(self, *arguments: object, released: bool = False, **more: Any) -> Measured:
        program = self.released if released else OURS
        more.setdefault("NUMBA_CACHE_DIR", str(self.cache(released)))
        return measure.tvcox(*arguments, program=program, **more)

    def warm_up(self, released: bool = False) -> None:
        """Compiles the kernels for narrow and wide data, dense and sparse."""
        if released not in self._warm and self.sizes is FULL:
            self._warm.add(released)
            shapes = (("1", 40_000, 5, 66), ("1", 300_000, 5, 20), ("kidney", 40_000, 5))
            for shape in shapes:
                self.fit(Simulation(*shape), "--basis", 10, released=released, checked=False)

    def fit(
        self,
        simulation: Simulation,
        *options: object,
        released: bool = False,
        path: Path | None = None,
        checked: bool = True,
        keep_rows: bool = False,
        again: bool = False,
    ) -> Fitted:
        """Of the simulation's Parquet file, or of `path` if that holds its rows.

        A fit that is run `again` keeps the shorter of its times.
        """
        key = (simulation, options, released, path)
        if key in self._fits and not again:
            return self._fits[key]
        self.warm_up(released)
        path, study = path or data_file(simulation), WORK / "studies" / str(next(self._numbers))
        command = ("fit", path, *FLAGS, "--out", study, *options)
        run, stored = self.run(*command, released=released, study=study), study / "partitions"
        fitted = Fitted(**vars(run), stored_bytes=bytes_in(stored), files=len(os.listdir(stored)))
        print(
            f"{run.seconds:7.1f} s ",
            "released" if released else "",
            path.name,
            *options,
            flush=True,
        )
        if not keep_rows:
            shutil.rmtree(stored)
        if checked:
            _check_curves(fitted, simulation)
        self._turns[key].append(fitted.seconds)
        self._fits[key] = min(self._fits.get(key, fitted), fitted, key=lambda own: own.seconds)
        return self._fits[key]

    def mean_seconds(self, fastest: Fitted) -> float:
        """Over all turns of that fit. A long run meets the machine's slow spells too."""
        return next(fmean(self._turns[key]) for key, own in self._fits.items() if own is fastest)

    def in_turn(self, fits: Sequence[Callable[..., Fitted]], turns: int) -> list[Fitted]:
        """The fastest of each. A shared machine changes its speed, so rivals take turns."""
        return [[fit(again=True) for fit in fits] for _ in range(turns)][-1]

    def against_released(
        self, simulation: Simulation, *options: object, turns: int, keep_rows: bool = False
    ) -> tuple[Fitted, dict[str, float]]:
        """Our fit; and columns for a table, if there is a released version."""
        own = partial(self.fit, simulation, *options, keep_rows=keep_rows)
        if not self.released:
            return own(), {}
        released = partial(self.fit, simulation, *options, released=True)
        ours, theirs = self.in_turn([own, released], turns)
        assert largest_gap(ours, theirs) < SAME_ESTIMATE
        return ours, {"Released, s": theirs.seconds, "Times as fast": theirs.seconds / ours.seconds}

    def table(self, name: str, title: str, rows: list[dict[str, Any]]) -> None:
        text = measure.markdown(rows, f"{title} ({measure.machine()})")
        print(text, "\n", flush=True)
        trial = "trial-" if self.sizes is TRIAL else ""
        (WORK / "tables" / f"{trial}{name}.md").write_text(text + "\n", "utf-8")


def one_center_of(rows: int) -> Simulation:
    return Simulation("1", rows, 1, 20)


def kidney_of(rows: int) -> Simulation:
    return Simulation("kidney", rows, 60, unevenness=0.8)


def largest_gap(first: Measured, second: Measured) -> float:
    """Between two fits' coefficients, in standard errors."""
    ours, theirs = first.read("coefficients.csv"), second.read("coefficients.csv")
    assert len(ours) == len(theirs)
    return float(((ours["estimate"] - theirs["estimate"]) / ours["se"]).abs().max())


def _check_curves(run: Measured, simulation: Simulation) -> None:
    """Against the effects that were simulated. Those are not splines, so some error remains."""
    curves = run.read("curves.csv")
    if simulation.setting == "kidney":
        curves = curves[curves["term"].isin(list(KIDNEY_VARYING))]
        truth = [KIDNEY_VARYING[term](time) for term, time in curves[["term", "time"]].to_numpy()]
        allowed = 0.05
    else:
        truth = simulation.true_effects(curves["time"].unique()).ravel()
        allowed = np.where(curves["time"] < 2.5, 0.1 * curves["term"].isin(["x2", "x4"]), np.inf)
    close = (curves["estimate"] - truth).abs() < 3.5 * curves["se"] + allowed
    assert run.summary["converged"] and close.mean() > 0.95, close.mean()
