"""What every question starts from: a fit, its rows, and the baselines of its centers."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data_schema.errors import InputError
from ...data_schema.limits import TIME_TOLERANCE
from ...data_schema.notices import Notice, notice
from ...data_schema.option_types import split_list
from ...tasks.basis import CONSTANT
from ...tasks.context import Part
from ...tasks.cutting import is_large
from ...tasks.exchange import Needs
from ...tasks.model import Model
from ...tasks.risks.baselines import Block, Hazards, Site, block_stretches, joined
from ..cohort import Cohort
from ..execution.executor import Executor
from ..passes import Passes
from ..results import Results

MOST_STEPS = 4096
"""No baseline has many more. Times in days hardly ever need thinning to that."""
_FEWEST_STEPS = 192
_AFFORDABLE_CELLS = 2**25  # Patients times steps: about a second's work.


def steps_for(patients: int) -> int:
    """The error of thinning falls with the square of this, and the standard error does not."""
    return int(np.clip(_AFFORDABLE_CELLS // patients, _FEWEST_STEPS, MOST_STEPS))


def read_times(given: Any, name: str, endless: bool = False) -> np.ndarray:
    """In the order given. With `endless`, a time may be infinite."""
    try:
        times = np.array(split_list(given), float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    is_valid = (times >= 0) & (endless | np.isfinite(times))
    if times.ndim != 1 or not len(times) or not is_valid.all():
        raise InputError(f"The {name} must be numbers that are not negative, such as 0,1,5.")
    return times


def require_rising(edges: np.ndarray) -> None:
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise InputError("Give the periods by their edges, in rising order: 0,1,5 makes two.")


def times_within_follow_up(given: Any, results: Results) -> np.ndarray:
    """Sorted, and each once."""
    times = np.unique(read_times(given, "times"))
    if times[-1] > (last := results.summary["last_time"]) * (1 + TIME_TOLERANCE):
        raise InputError(
            f"The time {times[-1]:g} is past the end of follow-up, where nothing is known of the "
            f"hazard. Ask for times up to {last:g}."
        )
    return times


def net_risk_notices(results: Results) -> list[Notice]:
    """For a risk from the model of one cause, without those that compete with it."""
    return [] if results.cause is None else [notice("net_risk", cause=results.cause)]


@dataclass(frozen=True)
class Asking:
    results: Results
    folder: Path
    """Holds the partitions."""
    executor: Executor
    warn: Callable[[Notice], None]

    @property
    def cohorts(self) -> list[Cohort]:
        """One for each imputed set, or just one."""
        return Cohort(self.results.manifest, self.folder).imputed_sets()

    @property
    def covariances(self) -> tuple[np.ndarray, ...]:
        """For each cause, within an imputed set."""
        estimates = (own.estimate.of_set(0) for own in self.results.by_cause)
        return tuple(estimate.coefficient_covariance() for estimate in estimates)

    def hazards(self, index: int, stops: np.ndarray, most_steps: int) -> Hazards:
        """Of one imputed set."""
        spec, causes = self.results.spec, self.results.by_cause
        return Hazards(
            models=tuple(
                Model(own.coefficients_by_set[index], own.basis, spec.ties == "efron")
                for own in causes
            ),
            causes=tuple(own.cause_code for own in causes),
            stops=stops,
            most_steps=most_steps,
            sampling_weights=spec.has_sampling_weights,
        )

    def with_plain_cox(self, hazards: Hazards) -> Hazards:
        thetas = (own.arrays["cox_theta"][:, None] for own in self.results.by_cause)
        efron = self.results.spec.ties == "efron"
        return replace(hazards, models=tuple(Model(theta, CONSTANT, efron) for theta in thetas))

    def sites(
        self, cohort: Cohort, hazards: Hazards, centers: Collection[str] | None = None
    ) -> dict[str, list[Site]]:
        """By the file of these centers, or of all. A large center has a site for each block."""
        known = cohort.manifest.centers
        files = {known[name].partition for name in (known if centers is None else centers)}
        parts = [p for p in cohort.parts(self.results.design) if Path(p.path).name in files]
        sites = {Path(part.path).name: [Site(part)] for part in parts}
        if large := [part for part in parts if is_large(part)]:
            sites |= self._gather(large, hazards)
        return sites

    def _gather(self, large: list[Part], hazards: Hazards) -> dict[str, list[Site]]:
        """The causes cut a center alike, so a block gives its stretch of all their baselines."""
        passes = [
            Passes.over(self.executor, [replace(part, cause=cause) for part in large])
            for cause in hazards.causes
        ]
        by_cause = [
            own.visits(Needs(model, means=hazards.variances))
            for own, model in zip(passes, hazards.models, strict=True)
        ]
        cut = {part.path: [b for b in passes[0].parts if b.path == part.path] for part in large}

        def steps_of_block(path: str) -> int:
            if all(own.timelines[path].times is not None for own in passes):
                return hazards.most_steps  # Its event times are few.
            return max(_FEWEST_STEPS, 2 * hazards.most_steps // len(cut[path]))

        blocks = [Block(v, steps_of_block(v[0].part.path)) for v in zip(*by_cause, strict=True)]
        stretches = dict(self.executor.map(block_stretches, blocks, hazards))
        sites = {}
        for path, parts in cut.items():
            baseline = joined([stretches[part.name] for part in parts], hazards)
            sites[Path(path).name] = [Site(part, baseline) for part in parts]
        return sites
