"""How many nodes a stretch of time needs, and where to cut it if that is too many."""

import math

import numpy as np

from ..compiled import typed_kernel
from .lanes import LANES, as_written
from .layout import Indices, Matrix, OutIndices, OutVector, Vector

MAX_NODES = 40
_MAX_SWING = 3.5  # Rounding grows with exp(2 * swing), the range of a risk within the panel.
_ELLIPSES = np.array([2.0, 3.0, 4.5, 7.0, 11.0, 20.0, 50.0, 300.0, 1e4, 1e7])


@typed_kernel
def nodes_needed(
    bounds: Vector, left: float, right: float, error: float, local: OutVector
) -> tuple[int, float]:
    """Chebyshev points that give exp(f) on [left, right] that relative error; and f's swing.

    With |coefficient j of f| <= b_j on the panel, and any Bernstein ellipse rho, that error is at
    most 4 exp(sum_j b_j (1 + ((rho + 1/rho) / 2)**j)) rho**(1 - m) / (rho - 1). `bounds` are for
    the powers of position from one, and `local` is room for the b_j.
    """
    as_written()
    degree, middle = len(bounds), math.fabs(left + right) / 2
    for j in range(degree):
        local[j] = bounds[j]
    for done in range(degree):  # Taylor shift to the panel's middle.
        for j in range(degree - 1, done - 1 if done else 0, -1):
            local[j - 1] += middle * local[j]
    swing, scale, fewest = 0.0, 1.0, MAX_NODES + 1.0
    for j in range(degree):
        scale *= (right - left) / 2
        local[j] *= scale
        swing += local[j]
    for at in range(len(_ELLIPSES) if swing <= _MAX_SWING else 0):
        rho, growth = _ELLIPSES[at], 0.0
        for j in range(degree - 1, -1, -1):
            growth = (growth + local[j]) * (rho + 1 / rho) / 2
        needed = 1 + (growth + swing + math.log(4 / (rho - 1) / error)) / math.log(rho)
        fewest = needed if needed < fewest else fewest
    return LANES * math.ceil(fewest / LANES), swing


@typed_kernel
def bisect_pieces(
    position: Vector,
    cuts: Indices,
    bounds: Matrix,
    error: float,
    exact_swing: float,
    local: OutVector,
    ends: OutIndices,
    n_nodes: OutIndices,
) -> int:
    """Halves the pieces of event times between `cuts` until each is safe, and counts the panels.

    ends[q] <- the end of panel q. n_nodes[q] <- its nodes, or 0 if they are to be its event times.
    Both have room for every event time. The ends still to be reached wait at the back of `ends`.
    """
    as_written()
    count = 0
    for piece in range(len(cuts) - 1):
        start, waiting = cuts[piece], len(ends) - 1
        ends[waiting] = cuts[piece + 1]
        while waiting < len(ends):
            end = ends[waiting]
            left, right = position[start], position[end - 1]
            needed, swing = nodes_needed(bounds[piece], left, right, error, local)
            is_exact = end - start <= needed and end - start <= MAX_NODES and swing <= exact_swing
            is_exact |= end - start == 1  # Even if its bounds have overflowed.
            if is_exact or needed <= MAX_NODES:
                ends[count], n_nodes[count] = end, 0 if is_exact else needed
                start, count, waiting = end, count + 1, waiting + 1
                continue
            middle = start + 1
            while middle < end - 1 and position[middle] <= (left + right) / 2:
                middle += 1
            waiting -= 1
            ends[waiting] = middle
    return count
