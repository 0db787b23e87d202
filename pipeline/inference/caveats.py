"""Warnings about a fit, in plain words."""

import numpy as np
import pandas as pd

from ...data_schema.errors import listed
from ..fitting import Fit

NOT_CONVERGED = "The fit did not converge"


def _where(names: list[str], unsupported: dict[str, list[list[float]]]) -> str:
    spans = [
        f"{name!r} from time "
        + " and ".join(f"{start:.4g} to {end:.4g}" for start, end in unsupported[name][:3])
        if name in unsupported
        else repr(name)
        for name in names[:12]
    ]
    more = f"; and {len(names) - 12} more, listed in summary.json" if len(names) > 12 else ""
    return "; ".join(spans) + more


def caveats(
    fit: Fit, unsupported: dict[str, list[list[float]]], tests: pd.DataFrame, baseline: np.ndarray
) -> list[str]:
    spec, objective, found = fit.spec, fit.objective, []
    terms, events = objective.data.manifest.coding.terms, objective.data.event_times
    if not fit.converged:
        state = fit.smoothed.state if fit.smoothed else fit.state
        limited = fit.goal.max_steps is not None and state.steps >= fit.goal.max_steps
        found.append(
            f"{NOT_CONVERGED}: after {state.steps:,} steps the Newton decrement is "
            f"{state.decrement:.3g}. Do not rely on its estimates or tests. "
            + ("Raise --max-steps." if limited else "Raise --tol, or lower --basis.")
        )
    elif spec.stop != "score" and fit.state.decrement > 1e-2:
        found.append(
            f"The fit was stopped early (--stop {spec.stop}), which shrinks the estimates toward "
            "zero. Its tests and intervals are not calibrated; use --stop score for inference."
        )
    if not fit.goal.full:
        found.append(
            "Standard errors and tests use each term's own block only (--covariance block), so "
            "they are too small where terms are correlated; the plain Cox estimates are left out. "
            "Use --covariance full where memory allows."
        )
    runaway = [terms[p].name for p in np.unique(objective.blocks.term[fit.runaway])]
    remedy = (
        "There the smoothed curve rests on the penalty."
        if fit.smoothed
        else "Try --smooth auto, a lower --basis, or --constant for such terms."
    )
    if runaway:
        found.append(
            f"The maximum does not exist for {_where(runaway, unsupported)}: a group has no "
            "events there, or nobody at risk. Those stretches are unsupported and those terms' "
            f"tests are conservative; the other terms are tested as usual. {remedy}"
        )
    if thin := [name for name in unsupported if name not in runaway]:
        found.append(
            f"Too few events leave a stretch unsupported for {_where(thin, unsupported)}. {remedy}"
        )
    reduced = tests[(tests["status"] != "ok") & (tests["scope"] != "joint")]
    for kind, names in reduced.groupby("variance")["term"]:
        found.append(
            f"The {kind} matrix is singular for {listed(dict.fromkeys(names))}, so those tests "
            "have fewer degrees of freedom; see the status column of tests.csv."
        )
    if (
        spec.times
        and objective.basis.size > 1
        and not events[0] <= spec.times[0] <= spec.times[-1] <= events[-1]
    ):
        found.append(
            f"Some of --times lie outside the event times ({events[0]:.4g} to {events[-1]:.4g}). "
            "Curves are held at their end values there, and marked as unsupported."
        )
    if not np.isfinite(baseline).all() or (
        baseline.max() == 0 and objective.times[-1] >= events[0]
    ):
        found.append(
            "The baseline hazard at all covariates zero is too large or small to represent, "
            "because zero lies far from the data. Predictions are not affected."
        )
    return found
