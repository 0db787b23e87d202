"""The score test that a numeric effect is linear. If it is not, it can seem to vary over time.

Patients at high risk leave early, so the slope that fits those who remain drifts.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from ...data_schema.design import Design, Effect, Factor, Term
from ...data_schema.formula_terms import Variable
from ...data_schema.notices import Notice, notice
from ...tasks.natural_spline import natural_spline
from ...tasks.subsets import Selection
from .. import linear_algebra
from ..columns import sample_columns
from ..dataset import Dataset
from ..fitting import Fit
from ..objective import Objective
from ..p_values import holm
from ..solvers.problem import Want
from .estimates import Shown

_KNOT_LEVELS = (0.05, 0.35, 0.65, 0.95)  # Harrell's, which no outlier can move.
_LEVEL = 0.01  # It is advice beside a finding, and should seldom be false.
# A curve that fakes a change over time is far plainer than that change, so a sample shows it.
_CHEAP_PRODUCTS = 10**7  # Rows times squared terms, up to which all rows are used.
_LEAST_FRACTION = 0.04
_RIDGE = 1e-8  # Of the typical information. In a sample, a rare level may have none.
_NEW_SHARE = 1e-6  # A direction with less of its information left is one that the model has.


def curved_effects(fit: Fit, shown: Shown, varying: list[str]) -> Iterator[Notice]:
    data = fit.objective.data
    if not fit.goal.full or not (knots := _probe_knots(data, _straight_columns(data, varying))):
        return
    p_values = holm(np.array(_score_tests(shown, knots)))
    curved = [spline for spline, p_value in zip(knots, p_values, strict=True) if p_value < _LEVEL]
    if curved:
        example = curved[0]._replace(df=3).name
        yield notice("not_linear", columns=[spline.column for spline in curved], example=example)


def _straight_columns(data: Dataset, varying: list[str]) -> list[str]:
    """Those that enter the model as they are, and have more than two values."""
    design = data.design
    functions_of = Counter(variable.column for variable in design.functions)
    return [
        name
        for name in varying
        if name in data.spreads
        and not functions_of[name]
        and np.isnan(data.gap[design.places[name][0]])
    ]


def _probe_knots(data: Dataset, columns: list[str]) -> dict[Variable, tuple[float, ...]]:
    if not columns:
        return {}
    samples = sample_columns(data.parts, data.executor, columns)
    probes = {}
    for name, values in zip(columns, samples, strict=True):
        knots = np.unique(np.quantile(values, _KNOT_LEVELS, method="nearest"))
        if len(knots) < 3:  # Most rows have one value.
            knots = np.unique(np.quantile(np.unique(values), _KNOT_LEVELS, method="nearest"))
        if len(knots) >= 3:
            probes[Variable(name, df=len(knots) - 1)] = tuple(knots.tolist())
    return probes


def _with_bends(design: Design, knots: dict[Variable, tuple[float, ...]]) -> Design:
    """Adds constant terms that make a spline of each column, together with the column itself."""
    effects, terms = list(design.effects), list(design.terms)
    for spline, own in knots.items():
        effects.append(Effect(name=spline.name, label=""))
        most_like_line = np.abs(natural_spline(own).straight_line()).argmax()
        for piece in set(range(len(own) - 1)) - {most_like_line}:
            factor = Factor(column=spline.column, df=spline.df, piece=piece)
            terms.append(
                Term(name="", label="", column=spline.name, varies=False, factors=(factor,))
            )
    added = {spline.name: own for spline, own in knots.items()}
    return Design(effects=tuple(effects), terms=tuple(terms), knots=design.knots | added)


def _extended(objective: Objective, design: Design) -> Objective:
    data, added = objective.data, len(design.terms) - len(objective.data.design.terms)
    passes = replace(data.passes, parts=[replace(part, design=design) for part in data.parts])
    fraction = _CHEAP_PRODUCTS / (objective.n_rows * len(design.terms) ** 2)
    penalty = objective.penalty
    if penalty is not None:
        size = objective.blocks.size + added
        penalty = sparse.coo_array((penalty.data, (penalty.row, penalty.col)), shape=(size, size))
    return replace(
        objective,
        data=replace(
            data, design=design, passes=passes, scale=np.append(data.scale, np.ones(added))
        ),
        varying=np.append(objective.blocks.varies, np.zeros(added, bool)),
        selection=Selection(objective.seed, fraction=float(np.clip(fraction, _LEAST_FRACTION, 1))),
        penalty=penalty,
        purpose="linearity",
    )


def _score_tests(shown: Shown, knots: dict[Variable, tuple[float, ...]]) -> list[float]:
    """For each spline, u' V^-1 u at zero, with u and V adjusted for all of the fitted model."""
    fitted, size = shown.objective, shown.objective.blocks.size
    design = _with_bends(fitted.data.design, knots)
    extended = _extended(fitted, design)
    theta = np.append(shown.found.theta, np.zeros(extended.blocks.size - size))
    at_fit = extended(theta, Want(information=True))
    assert at_fit.information is not None
    own, cross = at_fit.information[size:, size:], at_fit.information[:size, size:]
    ridge = _RIDGE * fitted.typical_information
    explained = linear_algebra.solve(
        linear_algebra.cholesky(at_fit.information[:size, :size], ridge)[0], cross
    )
    score = at_fit.gradient[size:] - explained.T @ at_fit.gradient[:size]
    variance, p_values = own - cross.T @ explained, []
    for spline in knots:
        places = np.array(design.places[spline.name]) - len(fitted.data.design.terms)
        values, vectors = np.linalg.eigh(variance[np.ix_(places, places)])
        is_new = values > _NEW_SHARE * own[places, places].max()
        statistic = (np.square(score[places] @ vectors[:, is_new]) / values[is_new]).sum()
        p_values.append(float(chdtrc(is_new.sum(), statistic)) if is_new.any() else 1.0)
    return p_values
