"""Survival of new patients, and the partial likelihood of new data, under a fitted model."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data_schema.notices import Notice
from ..data_schema.spec import Spec
from ..data_schema.tables import PREDICTIONS
from ..tasks.design_matrix import design_matrix
from ..tasks.likelihood import Request, evaluate
from ..tasks.model import Model
from ..tasks.survival import Patients, SurvivalRequest
from .demand import question_demand
from .execution.placement import Placement
from .execution.temporary_folders import shared_folder
from .hazards import predict_hazards
from .inference.survival import survival_columns
from .results import Results
from .risks.asking import Asking, net_risk_notices
from .risks.follow_up import Followed
from .risks.new_patients import NewPatients
from .risks.predicting import require_finite
from .risks.validating import passes_over, store_held_out
from .study.store import Study


def predict_survival(asking: Asking, new: NewPatients, times: np.ndarray) -> Iterator[pd.DataFrame]:
    """From time zero, for one kind of event: a frame for each chunk of the patients.

    This needs no step of a baseline by itself, and so is quicker than `risks.predicting`.
    """
    results, spec = asking.results, asking.results.spec
    followed = Followed.of(asking.cohorts[0], new.centers, times)
    for caveat in (*net_risk_notices(results), *followed.notices()):
        asking.warn(caveat)
    [covariance] = asking.covariances
    for rows, number, _ in new.chunks():
        X, by_set = design_matrix(results.design, rows.covariates), []
        for theta, cohort in zip(results.coefficients_by_set, asking.cohorts, strict=True):
            model = Model(theta, results.basis, spec.ties == "efron")
            request = SurvivalRequest(model, times, covariance, spec.has_sampling_weights)
            parts = replace(cohort, cause=results.cause_code).parts(results.design)
            by_name = {Path(part.path).name: part for part in parts}
            groups = [
                Patients(by_name[file], places, own.center, X[places], own.offset)
                for file, places, own in new.by_file(rows, cohort.manifest)
            ]
            by_set.append(predict_hazards(asking.executor, groups, request))
        hazard, variance = np.swapaxes(by_set, 0, 1)
        require_finite(hazard, number)
        columns = {
            "row": np.repeat(number, len(times)),
            "center": np.repeat(np.array(new.centers, object)[rows.center], len(times)),
            "time": np.tile(times, len(X)),
            "supported": followed.now[rows.center],
        } | survival_columns(hazard, variance)
        yield PREDICTIONS.conform(pd.DataFrame({name: a.ravel() for name, a in columns.items()}))


def held_out_loglik(
    results: Results,
    spec: Spec,
    data: Any,
    warn: Callable[[Notice], None],
    client: Any = None,
    study: Study | None = None,
) -> dict[str, float]:
    """The log partial likelihood of `data` in its own risk sets: of the model, and of plain Cox.

    That of competing causes is the sum of their own.
    """
    with ExitStack() as stack:
        scratch = stack.enter_context(shared_folder(spec, client, study.path if study else None))
        (folder := scratch / "partitions").mkdir()
        placement = stack.enter_context(Placement(spec, folder, client))
        held_out = store_held_out(results, spec, data, folder, placement, warn)
        n_rows, n_events = held_out.manifest.n_rows, 0
        scores = dict.fromkeys(("model", "cox", "null"), 0.0)
        if not all("cox_theta" in own.arrays for own in results.by_cause):
            del scores["cox"]
        cells = n_rows * len(results.design.terms)
        with placement.fitting(question_demand(results), cells) as executor:
            for own in results.by_cause:
                cohort = held_out.of_cause(own.cause_code, own.design, executor)
                passes = passes_over(cohort, own, executor)
                n_events += cohort.manifest.n_events
                for key in scores:
                    model = Model(_coefficients(own, key), own.basis, spec.ties == "efron")
                    request = Request(model, gradient=False)
                    scores[key] += float(
                        passes.total(evaluate, request, request.needs).sums["loglik"]
                    )
    return scores | {"n_rows": n_rows, "n_events": n_events}


def _coefficients(results: Results, key: str) -> np.ndarray:
    if key == "cox":
        return np.repeat(results.arrays["cox_theta"][:, None], results.basis.size, 1)
    return results.arrays["theta"] if key == "model" else np.zeros_like(results.arrays["theta"])
