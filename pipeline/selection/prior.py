"""What is believed of an effect before the data are seen."""

from dataclasses import dataclass

import numpy as np

from ...tasks.basis import Basis
from ..objective import Objective
from ..yardsticks import AVERAGE_SD

SIZES = np.geomspace(1e-3, 30, 64)
"""The values of sigma, a curve's total change in log hazard ratio, that are integrated over."""

# These were set on benchmarks/real_data.py and Setting 2, where results change little with them.
_MEAN_SIZE = 0.35  # Of sigma, with few events.
_LARGE_SIZE_SCALE = 3.0  # Its median, with many.
_RICH_EVENTS = 100  # The effective events at which the prior is halfway between the two.
_RICH_POWER = 4  # How sharply it turns there.
_RICH_WALK = 0.05  # The weight that the walk keeps.
_BENDS = (0.5, 5.0)  # The variance of a smooth shape's curvature, against that of its trend.
_WALK_IN_SMOOTH = 1e-4  # Keeps a smooth shape's covariance invertible.


@dataclass(frozen=True)
class Column:
    """The terms of one covariate, which vary together or not at all."""

    name: str
    terms: list[int]
    levels: np.ndarray
    """The covariance of its terms' coefficients when any two levels differ by a variance of one.

    All levels, the reference too, are independent and alike, so no choice of reference matters.
    """


def columns_of(objective: Objective, sizes: np.ndarray) -> list[Column]:
    """`sizes` is the difference in each term that a log hazard ratio is measured over."""
    return [
        Column(name, terms, (np.eye(len(terms)) + 1) / 2 / np.outer(sizes[terms], sizes[terms]))
        for name, terms in objective.data.design.places.items()
    ]


def average_precision(objective: Objective) -> np.ndarray:
    """(P, P): the prior precision of the curves' averages."""
    sizes = objective.data.contrasts.free_size
    precision = np.zeros((len(sizes), len(sizes)))
    for column in columns_of(objective, sizes):
        precision[np.ix_(column.terms, column.terms)] = np.linalg.inv(column.levels)
    return precision / AVERAGE_SD**2


def coordinates(objective: Objective) -> np.ndarray:
    """(K, K): takes a term's coefficients to their average over events, then their differences."""
    differences = np.diff(np.eye(objective.basis.size), axis=0)
    return np.vstack([objective.event_basis.mean(axis=0), differences])


def shapes_of(basis: Basis) -> list[np.ndarray]:
    """The ways for a curve to vary, as covariances of its differences when sigma is one.

    The first is a random walk over the coefficients, whose knots follow the events. The others
    are smooth in real time: a trend, with less or more curvature.
    """
    walk = np.eye(basis.size - 1) / (basis.size - 1)
    places = _peaks(basis)
    steps, middles = np.diff(places), (places[1:] + places[:-1]) / 2
    centring = np.eye(len(steps)) - steps
    slopes = 6 * centring @ np.minimum.outer(middles, middles) @ centring.T
    smooth = [np.outer(steps, steps) * (1 + bend * slopes) / (1 + bend) for bend in _BENDS]
    return [walk, *(shape + _WALK_IN_SMOOTH * walk for shape in smooth)]


def log_chances(events: np.ndarray) -> np.ndarray:
    """(columns, shapes, sizes): the prior of a curve that varies, given the effective events.

    With few events, nearly all of it is on a walk whose size is seldom over one: such a curve
    levels off where the events end, and cannot run far on the strength of a few. With many,
    it moves to large changes and to the smooth shapes, which carry a trend into a thin tail.
    """
    # Densities of log sigma, in which SIZES are even.
    small = SIZES * np.exp(-SIZES / _MEAN_SIZE)
    large = SIZES / (1 + SIZES / _LARGE_SIZE_SCALE) ** 2
    small, large = small / small.sum(), large / large.sum()
    rich = 1 / (1 + (_RICH_EVENTS / np.maximum(events[:, None], 1.0)) ** _RICH_POWER)
    walk = (1 - rich) * small + rich * _RICH_WALK * large
    smooth = rich * (1 - _RICH_WALK) / len(_BENDS) * large
    return np.log(np.stack([walk, *(smooth for _ in _BENDS)], axis=1))


def _peaks(basis: Basis) -> np.ndarray:
    """Where each basis function lies, from 0 to 1. As coefficients, they give a straight line."""
    breaks = (basis.breaks - basis.breaks[0]) / (basis.breaks[-1] - basis.breaks[0])
    if basis.degree == 0:
        return (breaks[1:] + breaks[:-1]) / 2
    knots = np.pad(breaks, basis.degree - 1, "edge")
    return np.convolve(knots, np.ones(basis.degree) / basis.degree, "valid")
