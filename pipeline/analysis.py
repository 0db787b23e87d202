"""Fits a design to a cohort: once, or to each imputed set in turn."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from ..data_schema.design import Design, Knots
from ..data_schema.notices import Notice
from ..data_schema.spec import Spec
from .assembly.assemble import Fitted
from .assembly.diagnostics import first_statistics
from .assembly.estimates import estimates_of
from .assembly.pooling import Pool
from .checkpoint import Checkpoints
from .cohort import Cohort
from .columns import Surveyed, survey_columns
from .cross_validation import Scores
from .dataset import survey_dataset
from .execution.executor import Executor
from .execution.resources import Demand
from .fitting import Fit, Fitting
from .knots import with_knots
from .progress import Progress, Within
from .results import Results
from .warm_start import Start

_MOST_TERMS_COMPARED = 1000  # For collinearity, in a fit that needs no such matrix itself.


@dataclass(frozen=True)
class Inheritance:
    """What a run takes over from the study's current one."""

    previous: Results | None = None
    spline_knots: Knots = field(default_factory=dict)
    basis: bool = False
    smoothing: bool = False
    new_basis_command: str = ""
    """To offer if the kept knots no longer suit the event times."""


@dataclass(frozen=True)
class Analysis:
    spec: Spec
    demand: Demand
    executor: Executor
    checkpoints: Checkpoints
    progress: Progress
    scratch: Path
    inherited: Inheritance

    def run(self, cohort: Cohort, design: Design) -> Fitted:
        sets = cohort.imputed_sets()
        self.progress.update("Checking columns")
        columns = survey_columns(cohort, design, self.executor, self.inherited.spline_knots)
        if len(sets) > 1:
            return self._pool(cohort, columns, must_select=False)
        fit = self._fit(cohort, columns)
        self.progress.update("Summarising")
        estimates, shown = estimates_of(fit, self.scratch)
        return Fitted(cohort.manifest, fit, shown, estimates)

    def _fit(
        self,
        cohort: Cohort,
        columns: Surveyed,
        after: Start | None = None,
        must_select: bool = False,
    ) -> Fit:
        demand, inherited = self.demand, self.inherited
        is_narrow = demand.n_terms < min(_MOST_TERMS_COMPARED, cohort.manifest.n_rows / 2)
        data = survey_dataset(
            cohort, columns.design, self.executor, demand.full or is_narrow, columns
        )
        previous = inherited.previous
        if previous and inherited.basis and previous.basis.size > 1:
            knots, remedy = previous.basis.breaks[1:-1].tolist(), "Choose the knots anew:\n  "
            with_knots(
                knots, previous.basis.degree, data.events, remedy + inherited.new_basis_command
            )
        self.progress.update("Fitting")
        fitting = Fitting(
            self.spec, data, demand.full, self.checkpoints, self.progress, self.scratch
        )
        return fitting.run(
            inherited.previous, inherited.basis, inherited.smoothing, after, must_select
        )

    def _pool(self, cohort: Cohort, columns: Surveyed, must_select: bool) -> Fitted:
        sets, start, pool = cohort.imputed_sets(), None, Pool()
        notices: dict[tuple[str, str], Notice] = {}
        scores: dict[str, Scores] = {}
        for index, one_set in enumerate(sets):
            self.executor.forget()  # The set before is not read again, and its memory serves anew.
            progress = Within(self.progress, f"set {index + 1} of {len(sets)}")
            own = replace(self, checkpoints=self.checkpoints.of_set(index), progress=progress)
            fit = own._fit(one_set, columns, start, must_select)
            if index and fit.smooth == "select" and self.spec.leaves_model_open and not must_select:
                return self._pool(cohort, columns, must_select=True)  # All sets get one method.
            must_select = fit.smooth == "select"
            estimates, shown = estimates_of(fit, self.scratch)
            if not fit.converged:  # There is nothing to pool, and the results say so.
                return Fitted(cohort.manifest, fit, shown, estimates)
            pool.add(estimates)
            if not index:  # A fit from zero has them already, and a later set would need a pass.
                ranking = first_statistics(fit)
            fit.state.first_statistic = ranking
            start, scores = fit.as_start(), fit.scores | scores
            notices = {(n.code, n.fields.get("option", "")): n for n in fit.notices} | notices
        fit.notices, fit.scores = list(notices.values()), scores
        self.progress.update("Pooling")
        return Fitted(cohort.manifest, fit, shown, pool.pooled(fit.objective.data.scale))
