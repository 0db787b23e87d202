"""The three rounds in which the blocks of a center learn of each other, before a pass.

Each task is given all the parts of the pass, so that a worker meets the same ones every time, and
skips those that are whole. pipeline/passes.py runs the rounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .context import CACHE, Context, TimeBlock, working_on
from .grid import Scaled
from .kernels.layout import PANEL
from .model import Model, ModelRows
from .panels import Bounds
from .passing import Passing
from .risk_sets import prepare
from .sweep import Summand, Sweep, Visit
from .totals import Totals, timed_totals


@dataclass(frozen=True)
class Needs:
    """What the pass will ask of its sweeps."""

    model: Model
    means: bool = False
    summands: tuple[Summand, ...] = ()

    @property
    def hazards_need_only_s0(self) -> bool:
        """If so, the second round keeps a span's own S0, and the third reads no covariates."""
        return bool(self.summands) and Summand.MEANS not in self.summands


def _later_blocks(visits: Sequence[Visit]) -> list[tuple[Visit, TimeBlock]]:
    return [(v, v.part.block) for v in visits if v.part.block and v.part.block.spans_before]


def passing_bounds(visits: Sequence[Visit], context: Context, needs: Needs) -> Totals:
    """For each block, by knot interval: how far its rows' risks can swing in the earlier spans."""
    model, basis = needs.model, needs.model.basis
    with timed_totals() as totals:
        for (part, _), block in _later_blocks(visits):
            with working_on(part):
                sets = prepare(part, context, model.selection)
                runs = np.zeros(basis.locate(np.array([block.last_event_before]))[0][0] + 1, PANEL)
                runs["interval"], runs["end_row"] = np.arange(len(runs)), len(sets.last)
                bounds = Bounds(basis, len(basis.breaks) - 1)
                for lo, hi in sets.tiles:
                    bounds.include(model.predictors(sets.padded_covariates(lo, hi)), lo, runs)
                totals.by_center[part.name] = {"bounds": bounds.values}
    return totals


def passing_sums(visits: Sequence[Visit], context: Context, needs: Needs) -> Totals:
    """For each center, what these blocks add to the risk sets of earlier spans.

    It is filed under the first of them. While a span's rows are at hand, its own risk sets are
    summed too, so that the next round need not read them again.
    """
    centers: dict[str, Scaled] = {}
    with timed_totals() as totals:
        for (part, outside), block in _later_blocks(visits):
            assert outside
            with working_on(part):
                rows = ModelRows(prepare(part, context, needs.model.selection), needs.model)
                sums = Passing(rows, outside.grid).risk_sums(needs.means)
                if part.path not in centers:
                    shape = (len(outside.grid.cells.span), *sums.values.shape[1:])
                    centers[part.path] = Scaled.zeros(*shape)
                    totals.by_center[part.name] = centers[part.path]._asdict()
                centers[part.path].add(sums)
                is_passed = block.event_times and block.spans_before < len(outside.grid.span_starts)
                if is_passed and needs.hazards_need_only_s0:
                    _own_log_risk(rows, context)
    return totals


def _own_log_risk(rows: ModelRows, context: Context) -> np.ndarray:
    """log S0 of a span without the later rows. The cache carries it from one round to the next."""
    return CACHE.get(
        context,
        ("log risk", rows.sets.part),
        make=lambda: Sweep(rows).log_risk,
        size=lambda log_risk: log_risk.nbytes,
        version=rows.model.key,
    )


def span_hazards(visits: Sequence[Visit], context: Context, needs: Needs) -> Totals:
    """For each span that later rows pass through, its hazard on the grid."""
    with timed_totals() as totals:
        for part, outside in visits:
            if outside and len(outside.later.log_scale):
                with working_on(part):
                    rows = ModelRows(prepare(part, context, needs.model.selection), needs.model)
                    if needs.hazards_need_only_s0:
                        sweep = Sweep(rows, outside, own_log_risk=_own_log_risk(rows, context))
                    else:
                        sweep = Sweep(rows, outside, means=True)
                    for summand in needs.summands:
                        hazard = sweep.hazard_on_grid(summand)
                        totals.by_center[f"{part.name} {summand.name}"] = hazard._asdict()
    return totals
