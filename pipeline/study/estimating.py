"""The middle of a run: from its plan to its results."""

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

from ...data_schema.design import Design
from ...data_schema.designing import choose_design
from ...data_schema.errors import DamagedPartitionError, TvcoxError
from ...data_schema.notices import Wording
from ...data_schema.spec import Spec
from ...data_schema.summary import Correction, RunFacts
from ...tasks import precompile
from .. import causes
from ..analysis import Analysis, Inheritance
from ..assembly.assemble import assemble
from ..checkpoint import Checkpoints
from ..cohort import Cohort
from ..demand import estimate_demand
from ..description import describe_cohort
from ..execution.placement import Placement
from ..progress import Progress
from ..results import Results
from ..risks.asking import Asking
from ..risks.sections import answer_sections, check_sections
from ..small_counts import without_small_counts
from . import options
from .changes import add_changes
from .request import Plan, RunRequest
from .store import Study, TemporaryStudy

_log = logging.getLogger("tvcox.run")


@dataclass(frozen=True)
class Estimation:
    study: Study
    request: RunRequest
    plan: Plan
    word: Wording
    previous: Results | None = None

    def run(self, placement: Placement, progress: Progress, checkpoints: Checkpoints) -> Results:
        spec, manifest = self._spec, self.plan.manifest
        design, demand = choose_design(spec, manifest.coding), estimate_demand(spec, manifest)
        check_sections(spec, design, manifest.coding)
        if precompile.is_needed():
            progress.update(
                "Compiling", "for this machine, which takes seconds and is kept for later runs"
            )
            precompile.finish()
        cells = manifest.n_rows * demand.n_terms  # Imputed sets are fitted one at a time.
        with placement.fitting(demand, cells) as executor:
            _log.info("Tasks run on: %s", executor.description)
            inherited = self._inheritance(design)
            analysis = Analysis(
                spec, demand, executor, checkpoints, progress, self.study.pending, inherited
            )
            try:
                results = self._fit(analysis, design)
                if results.summary["converged"]:
                    self._answer_sections(results, analysis)
            except DamagedPartitionError as error:
                raise self._explained(error) from None
            if placement.workers:
                progress.update("Stopping workers")
        if self.previous:
            add_changes(self.previous, results)
        return results

    @property
    def _spec(self) -> Spec:
        spec = self.request.spec
        if self.previous and self.request.command == "rerun":
            # A correction's format is not the source's.
            return spec.model_copy(update=options.reading_options(self.previous.spec))
        return spec

    @cached_property
    def _knots_fixed(self) -> bool:
        """Until its first refresh a study has no releases to compare, so a rerun equals a fresh
        fit. A refit is another model, and so chooses its own knots."""
        if self.request.command == "rerun":
            return self.previous is not None and self.previous.summary["knots_fixed"]
        return self.request.command == "refresh"

    def _inheritance(self, design: Design) -> Inheritance:
        previous, request = self.previous, self.request
        if previous is None or not self._knots_fixed:
            return Inheritance(previous)
        varies_alike = previous.design.varies.any() == design.varies.any()
        same_basis = options.same_basis(previous.spec, request.spec) and varies_alike
        return Inheritance(
            previous=previous,
            spline_knots={} if request.new_basis else previous.design.knots,
            basis=same_basis and not request.new_basis,
            smoothing=True,
            new_basis_command=request.command_line(self.study.path, new_basis=True),
        )

    def _fit(self, analysis: Analysis, design: Design) -> Results:
        request, cohort = self.request, Cohort(self.plan.manifest, self.study.partitions)
        finish = partial(
            assemble, run=self._run_facts(), run_notices=self.plan.notices, word=self.word
        )
        by_cause = causes.cohorts_by_cause(analysis.spec, cohort, design, analysis.executor)
        if request.command == "refresh" and not request.accept_changes:
            causes.refuse_sharp_drops(by_cause, self.previous, request.max_drop)
        cohorts = by_cause.items() if by_cause else [(None, cohort)]
        fits = [causes.fit_cause(analysis, cause, own, design, finish) for cause, own in cohorts]
        describe_cohort(fits, cohort, analysis.executor)
        return causes.joined(fits, cohort, self.word) if by_cause else fits[0]

    def _answer_sections(self, results: Results, analysis: Analysis) -> None:
        asking = Asking(results, self.study.partitions, analysis.executor, warn=lambda _: None)
        answers, notices = answer_sections(asking, analysis.scratch, analysis.progress)
        if results.spec.hide_small_counts:
            answers = {n: without_small_counts(n, table, results) for n, table in answers.items()}
        results.answers = answers
        results.add_notices(notices, self.word)

    def _explained(self, error: DamagedPartitionError) -> TvcoxError:
        if isinstance(self.study, TemporaryStudy):
            return error
        if self.previous:
            self.study.require_intact(self.previous.manifest)
        return TvcoxError(f"{error}\nResuming writes it again: tvcox resume {self.study.quoted}")

    def _run_facts(self) -> RunFacts:
        request, plan = self.request, self.plan
        corrections = [cast(Correction, entry) for entry in plan.earlier_corrections]
        if self.previous:
            corrections = list(self.previous.summary["corrections"])
        if plan.correction:
            corrections.append(cast(Correction, {"run": request.run, **plan.correction}))
        rebuilt = set(plan.rebuilt)
        reused = [name for name in plan.manifest.centers if name not in rebuilt]
        return RunFacts(
            run=request.run,
            command=request.command,
            knots_fixed=self._knots_fixed,
            partitions={"rebuilt": plan.rebuilt, "reused": reused},
            corrections=corrections,
        )
