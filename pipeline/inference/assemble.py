"""Turns a finished fit into its tables and its summary."""

import platform
from collections import Counter, defaultdict
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd
import pyarrow
import scipy

from ...data_schema import VERSION
from ..fitting import Fit
from ..objective import Evaluation, Objective
from ..results import FORMAT_VERSION, Results
from ..solvers.state import TRACE_COLUMNS
from . import data_caveats, diagnostics
from .caveats import caveats
from .curves import hazard_ratio
from .influence import center_table
from .subjects import survey_subjects
from .variance import Covariance, invert, model_covariance, sandwich
from .wald import wald_tests


def assemble(fit: Fit, scratch: Path) -> Results:
    """Tests come from the unpenalised fit; curves and baselines from the smoothed one, if any."""
    spec, plain, data = fit.spec, fit.plain, fit.objective.data
    assert plain.V is not None
    covariances = {"V": invert(fit.objective, plain.V), "information": fit.covariance}
    if spec.is_robust:
        covariances["robust"] = sandwich(fit.objective, plain, fit.covariance, fit.runaway, scratch)
    variance = "robust" if spec.is_robust else "information"
    tests, global_tests = wald_tests(fit.objective, plain.theta, covariances)
    objective, found, model, shown = fit.objective, plain, fit.covariance, covariances[variance]
    del covariances
    if fit.smoothed:
        objective, found = fit.smoothed.objective, fit.smoothed.found
        shown = model = model_covariance(objective, found)
        if spec.is_robust:
            shown = sandwich(objective, found, model, np.zeros_like(fit.runaway), scratch)

    unsupported = diagnostics.unsupported_stretches(fit)
    summary = _summary(fit, found, variance, unsupported)
    summary["global_test"] = global_tests.to_dict("records")
    results = Results(
        spec, data.manifest, objective.basis, summary, {}, _arrays(fit, found, shown), {}
    )
    effects = _effects(fit, results, objective, model)
    z_values = np.divide(*results.curves.averages(objective.event_basis))
    summary["warnings"] = [
        *caveats(fit, unsupported, tests, found.centers["baseline"]),
        *data_caveats.doubtful_weights(spec, data),
        *data_caveats.overlapping_rows(spec, survey_subjects(data) if spec.id else None),
        *data_caveats.heavy_ties(spec, data, z_values),
        *fit.notices,
        *data.manifest.notices,
    ]
    results.tables = {
        "curves": results.curves.table(objective.times),
        "tests": _with_sizes(tests, effects),
        "global_tests": global_tests,
        "effects": effects,
        "coefficients": _coefficients(results),
        "baseline": _baseline(objective, found),
        "centers": center_table(objective, found, model),
        "at_risk": diagnostics.at_risk_table(objective),
        "trace": pd.DataFrame(fit.state.trace, columns=list(TRACE_COLUMNS)),
    }
    if fit.scores:
        rows = [(name, *entry) for name, scores in fit.scores.items() for entry in scores]
        results.tables["cross_validation"] = pd.DataFrame(
            rows, columns=["choice", "value", "loglik", "converged"]
        )
    other = Counter(entry.purpose for entry in objective.log if entry.purpose != "fit")
    summary["other_passes"] = dict(other)
    results.timing = {"where": data.executor.description, "passes": _pass_times(objective)}
    return results


def _pass_times(objective: Objective) -> list[dict[str, Any]]:
    totals: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for entry in map(asdict, objective.log):
        totals[entry.pop("purpose"), entry.pop("kind")].update(entry | {"count": 1})
    return [{"purpose": purpose, "kind": kind, **sums} for (purpose, kind), sums in totals.items()]


def _summary(fit: Fit, found: Evaluation, variance: str, unsupported: dict) -> dict[str, Any]:
    data, basis = fit.objective.data, fit.objective.basis
    libraries = {module.__name__: module.__version__ for module in (np, pd, pyarrow, scipy, numba)}
    return {
        "format_version": FORMAT_VERSION,
        "n_rows": data.manifest.n_rows,
        "n_events": data.manifest.n_events,
        "n_centers": len(data.manifest.centers),
        "n_terms": len(data.scale),
        "basis": basis.size,
        "degree": basis.degree,
        "interior_knots": basis.breaks[1:-1].tolist(),
        "boundary_knots": data.event_times[[0, -1]].tolist(),
        "early_and_late_times": _early_and_late_times(fit),
        "last_time": data.last_time,
        "loglik": float(found.centers["loglik"].sum()),
        "unpenalised_loglik": float(fit.plain.centers["loglik"].sum()),
        "converged": bool(fit.converged),
        "decrement": float(fit.state.decrement),
        "solver": fit.goal.solver,
        "steps": int(fit.state.steps),
        "passes": fit.state.passes,
        "variance": variance,
        "calibrated": bool(fit.converged and fit.goal.full and fit.spec.stop == "score"),
        "unsupported": unsupported,
        "rows_read": data.manifest.rows_read,
        "rows_excluded": data.manifest.excluded,
        "left_out": data.manifest.left_out,
        "data": data.manifest.source,
        "data_hash": data.manifest.data_hash,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"tvcox": VERSION, "python": platform.python_version(), **libraries},
        "options": fit.spec.model_dump(mode="json"),
    }


def _early_and_late_times(fit: Fit) -> list[float]:
    if fit.spec.weights:
        return fit.objective.central_times[[0, -1]].tolist()
    return np.quantile(fit.objective.data.event_times, [0.05, 0.95]).tolist()


def _arrays(fit: Fit, found: Evaluation, shown: Covariance) -> dict[str, np.ndarray]:
    objective, blocks, scale = fit.objective, fit.objective.blocks, fit.objective.data.scale
    arrays = {
        "theta": objective.raw(found.theta),
        "plain_theta": objective.raw(fit.plain.theta),
        "runaway": blocks.largest(fit.runaway * 1.0) > 0,
    }
    if fit.plain.information is None:
        return arrays | {"covariance": shown.matrix / scale[:, None, None] ** 2}
    outer = np.outer(scale[blocks.term], scale[blocks.term])
    return arrays | {
        "covariance": shown.matrix / outer,
        "information": fit.plain.information * outer * objective.data.weight_unit,
    }


def _effects(fit: Fit, results: Results, objective: Objective, model: Covariance) -> pd.DataFrame:
    terms, blocks = results.manifest.coding.terms, objective.blocks
    statistic = diagnostics.first_statistics(fit)
    freedom = blocks.sizes.astype(float)
    columns = {
        "term": [term.name for term in terms],
        "label": [term.label for term in terms],
        "column": [term.column for term in terms],
        "varies": blocks.varies,
        **results.curves.effects(objective.event_basis),
    }
    if (constant := diagnostics.constant_estimates(fit)) is not None:
        results.arrays["cox_theta"] = constant
        columns["cox_hr"] = hazard_ratio(constant)
    if fit.smoothed and objective.penalty is not None:
        penalty = objective.penalty
        shrunk = model.matrix[penalty.row, penalty.col] * penalty.data
        freedom -= np.bincount(blocks.term[penalty.row], shrunk, len(terms))
        columns["strength"] = fit.smoothed.strengths * blocks.varies
    columns |= {
        "edf": freedom,
        "selection_statistic": statistic,
        "rank": np.argsort(np.argsort(-statistic)) + 1,
        "selected": blocks.largest(fit.plain.theta) > 0,
    }
    if fit.spec.stop != "score" and fit.goal.solver != "newton":
        columns["first_step"] = fit.state.selected_at
    return pd.DataFrame(columns)


def _with_sizes(tests: pd.DataFrame, effects: pd.DataFrame) -> pd.DataFrame:
    """A factor's joint rows show its level with the largest change."""
    order = np.argsort(effects["hr_change"].to_numpy(), kind="stable")
    row = dict(zip(effects["column"].to_numpy()[order], order, strict=True))
    row |= {term: index for index, term in enumerate(effects["term"])}
    rows = [row[term] for term in tests["term"]]
    return tests.assign(**{n: effects[n].to_numpy()[rows] for n in ("hr_change", "average_hr")})


def _coefficients(results: Results) -> pd.DataFrame:
    blocks, curves = results.blocks, results.curves
    return pd.DataFrame(
        {
            "term": np.array(curves.terms, object)[blocks.term],
            "basis": np.nonzero(blocks.free)[1] + 1,
            "estimate": curves.theta[blocks.free],
            "se": np.sqrt(np.abs(np.diagonal(curves.covariance, axis1=1, axis2=2)[blocks.free])),
        }
    )


def _baseline(objective: Objective, found: Evaluation) -> pd.DataFrame:
    centers, times = list(objective.data.manifest.centers), objective.times
    return pd.DataFrame(
        {
            "center": pd.array(centers, "str").take(np.repeat(np.arange(len(centers)), len(times))),
            "time": np.tile(times, len(centers)),
            "cumulative_hazard": found.centers["baseline"].ravel(),
        }
    )
