"""The arrays that describe the risk sets of a partition's centers."""

from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    """Rows sorted by `last`. Row i is at risk at the event times first[i] <= e < last[i].

    A row that enters late is taken to be at risk from the start of its first panel. Its ghost, a
    copy with first == last placed where it enters, subtracts it again before its entry.
    """

    first: np.ndarray
    last: np.ndarray
    event_weight: np.ndarray
    """The row's weight if it has an event, else 0."""
    log_weight: np.ndarray
    """log(weight) + offset."""


class Events(NamedTuple):
    """Distinct event times, numbered through all centers in order of center and time."""

    first_row: np.ndarray
    """(E + 1,): the first row with last == e + 1."""
    interval: np.ndarray
    position: np.ndarray
    """Within the knot interval, from -1 to 1."""
    polynomials: np.ndarray
    """(intervals, W, W): B[interval + k](position) = sum_j [interval, k, j] * position**j."""


class Panels(NamedTuple):
    """Runs of event times within one center and knot interval, each with its nodes."""

    edges: np.ndarray
    """(Q + 1,): panel q holds the event times edges[q] <= e < edges[q + 1]."""
    row_end: np.ndarray
    """(Q,): the end of the rows of the panel's center."""
    node_start: np.ndarray
    nodes: np.ndarray
    node_basis: np.ndarray
    """(nodes, W)."""
    shift: np.ndarray
    """(Q,): subtracted before exponentiating."""
