"""Runs a task that sweeps over all parts, of which some may be blocks of one large center."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..data_schema.design import Design
from ..tasks.context import Part
from ..tasks.cutting import Timeline, cut_centers, is_large
from ..tasks.exchange import Needs, passing_bounds, passing_sums, span_hazards
from ..tasks.grid import Grid, Scaled, plan_grid
from ..tasks.sweep import Outside, Summand, Visit
from ..tasks.totals import Totals
from .cohort import Cohort
from .execution.executor import Executor, Task

_NO_CELLS = Scaled.zeros(0, 0, 0)


@dataclass
class TaskTime:
    """Summed over the rounds of a pass."""

    slowest: float = 0.0
    all: float = 0.0
    rounds: int = 0


@dataclass(frozen=True)
class Passes:
    executor: Executor
    parts: list[Part]
    timelines: dict[str, Timeline] = field(default_factory=dict)
    """By path, for the centers that were cut."""

    @classmethod
    def over(cls, executor: Executor, whole: list[Part]) -> "Passes":
        """Cuts the large centers among these parts into blocks of time."""
        large = [part for part in whole if is_large(part)]
        cut = executor.map(cut_centers, large, None) if large else []
        blocks = {parts[0].path: parts for parts, _ in cut}
        parts = [piece for part in whole for piece in blocks.get(part.path, [part])]
        return cls(executor, parts, {parts[0].path: timeline for parts, timeline in cut})

    def of_center(self, file: str, place: int) -> "Passes":
        parts = [part for part in self.parts if Path(part.path).name == file]
        return replace(self, parts=[replace(part, live=(place,)) for part in parts])

    def total(self, task: Task, request: Any, needs: Needs, time: TaskTime | None = None) -> Totals:
        """The task is given `Visit`s, and may sweep each as far as `needs` says."""
        time = time or TaskTime()
        return self._round(task, self.visits(needs, time), request, time)

    def visits(self, needs: Needs, time: TaskTime | None = None) -> list[Visit]:
        """The parts, each block with what it must know of the rest of its center."""
        if not self._blocks:
            return [Visit(part) for part in self.parts]
        time = time or TaskTime()
        grids = self._plan_grids(needs, time)
        found = self._round(passing_sums, self._visits(grids, {}, {}), needs, time).by_center
        later = {}
        for path, blocks in self._blocks.items():
            first, *others = (Scaled(**found[b.name]) for b in blocks if b.name in found)
            later[path] = Scaled(first.log_scale.copy(), first.values.copy())
            for sums in others:
                later[path].add(sums)
        hazards: dict[str, dict[Summand, Scaled]] = {path: {} for path in grids}
        if needs.summands:
            found = self._round(span_hazards, self._visits(grids, later, {}), needs, time).by_center
            for path, blocks in self._blocks.items():
                for summand in needs.summands:
                    names = (f"{block.name} {summand.name}" for block in blocks)
                    spans = [Scaled(**found[name]) for name in names if name in found]
                    hazards[path][summand] = Scaled(*map(np.concatenate, zip(*spans, strict=True)))
        return self._visits(grids, later, hazards)

    @cached_property
    def _blocks(self) -> dict[str, list[Part]]:
        """By path, for the centers in which some rows outlast a span."""
        blocks = defaultdict(list)
        for part in self.parts:
            blocks[part.path].append(part)
        return {path: parts for path, parts in blocks.items() if _spans_before(parts[-1])}

    def _plan_grids(self, needs: Needs, time: TaskTime) -> dict[str, Grid]:
        basis, found, grids = needs.model.basis, {}, {}
        if basis.degree and needs.model.theta.any():
            found = self._round(passing_bounds, self._visits({}, {}, {}), needs, time).by_center
        for path, blocks in self._blocks.items():
            bounds = [found[block.name]["bounds"] for block in blocks if block.name in found]
            largest = np.max([np.zeros((len(basis.breaks) - 1, basis.degree)), *bounds], axis=0)
            n_spans, error = _spans_before(blocks[-1]), needs.model.error
            grids[path] = plan_grid(basis, self.timelines[path], n_spans, largest, error)
        return grids

    def _visits(
        self,
        grids: dict[str, Grid],
        later: dict[str, Scaled],
        hazards: dict[str, dict[Summand, Scaled]],
    ) -> list[Visit]:
        def outside(part: Part) -> Outside | None:
            if not part.block or part.path not in grids:
                return None
            grid, sums = grids[part.path], _NO_CELLS
            if part.path in later and part.block.event_times:
                sums = later[part.path].take(grid.cells_of(part.block.spans_before))
            return Outside(grid, sums, hazards.get(part.path, {}))

        return [Visit(part, outside(part)) for part in self.parts]

    def _round(self, task: Task, visits: list[Visit], request: Any, time: TaskTime) -> Totals:
        totals = self.executor.total(task, visits, request)
        time.slowest += max(totals.seconds, default=0.0)
        time.all += sum(totals.seconds)
        time.rounds += 1
        return totals


def in_blocks(cohort: Cohort, design: Design, executor: Executor) -> list[Part]:
    """For a task that does not sweep: parts that let all workers share a large center."""
    return Passes.over(executor, cohort.parts(design)).parts


def _spans_before(part: Part) -> int:
    return part.block.spans_before if part.block else 0
