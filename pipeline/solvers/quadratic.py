"""The driver's quadratic model of the objective, and MMSA's steps on it."""

import numpy as np
from scipy.linalg import get_blas_funcs

from ...tasks.compiled import kernel
from .. import linear_algebra
from ..blocks import Blocks

_SINGLE_FROM = 600  # Steps stream the coupling from the cache, so half the bytes is half the time.


class QuadraticModel:
    """The information is taken as L C L', with L the Cholesky factors of its diagonal blocks.

    Newer blocks rescale the coupling C without recomputing it, and secant (BFGS) updates correct
    C along the steps already taken. `arrays` is all its state, so it can be checkpointed.
    """

    def __init__(self, blocks: Blocks, ridge: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
        self._blocks, self._ridge, self.arrays = blocks, ridge, arrays

    def set_information(self, information: np.ndarray, shrinkage: float = 0.0) -> None:
        """`shrinkage` is the share of the present coupling to keep."""
        blocks = self._blocks
        self.set_blocks(blocks.diagonal(information))
        whiten = self.arrays["whiten"]
        coupling = blocks.times(whiten, blocks.times(whiten, information).T)
        if shrinkage:
            kept = np.full(blocks.size, shrinkage)
            kept[blocks.place[blocks.varies, -1]] *= 0.1  # A sample holds most of the latest rows.
            coupling *= np.sqrt(1 - kept)
            coupling *= np.sqrt(1 - kept)[:, None]
            coupling += self.arrays["coupling"] * np.sqrt(kept) * np.sqrt(kept)[:, None]
        identity = np.eye(blocks.K) * blocks.free[:, :, None]
        blocks.add_to(coupling, identity - blocks.diagonal(coupling))
        self.arrays["factor"] = linear_algebra.cholesky(coupling, 1e-13)[0]
        self.arrays["coupling"] = coupling.astype("f4") if blocks.size >= _SINGLE_FROM else coupling
        self.arrays["secants"] = np.zeros((0, 2, blocks.size))

    def set_blocks(self, blocks: np.ndarray) -> None:
        self.arrays["roots"] = self._blocks.roots(blocks, self._ridge)
        self.arrays["whiten"] = np.linalg.inv(self.arrays["roots"])

    def add_secant(self, step: np.ndarray, gradient_fall: np.ndarray) -> None:
        s = self._blocks.times(self.arrays["roots"].transpose(0, 2, 1), step)
        y, coupling = self.whitened(gradient_fall), self.arrays["coupling"]
        predicted = coupling @ s.astype(coupling.dtype)
        if 0.05 * (s @ predicted) < s @ y < 20 * (s @ predicted):
            rank_one = get_blas_funcs("ger", (coupling,))
            for vector, sign in ((y, 1), (predicted, -1)):
                rank_one(sign / (s @ vector), vector, vector, a=coupling.T, overwrite_a=True)
            self.arrays["secants"] = np.concatenate([self.arrays["secants"], [[s, y]]])

    def whitened(self, gradient: np.ndarray) -> np.ndarray:
        return self._blocks.times(self.arrays["whiten"], gradient)

    def statistics(self, gradient: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.square(self.whitened(gradient)), self._blocks.starts[:-1])

    def newton_step(self, gradient: np.ndarray) -> np.ndarray:
        """By the two-loop recursion over the secants, around the factor of the first coupling."""
        vector, weights = self.whitened(gradient), []
        for s, y in self.arrays["secants"][::-1]:
            weights.append((s @ vector) / (s @ y))
            vector -= weights[-1] * y
        vector = linear_algebra.solve(self.arrays["factor"], vector)
        for (s, y), weight in zip(self.arrays["secants"], weights[::-1], strict=True):
            vector += (weight - (y @ vector) / (s @ y)) * s
        return self._blocks.times(self.arrays["whiten"].transpose(0, 2, 1), vector)


@kernel
def mmsa_steps(
    coupling: np.ndarray,
    whiten: np.ndarray,
    starts: np.ndarray,
    gradient: np.ndarray,
    reach: np.ndarray,
    nu: float,
    fall: float,
    floor: float,
    most: int,
    first_step: np.ndarray,
) -> tuple[np.ndarray, int, float]:
    """MMSA on the model, in whitened coordinates, where c_p = |g_p|**2.

    Each step takes p* = argmax c_p, moves it by nu g_p, and updates g -= C[:, p*] nu g_p. A term
    whose coefficients would move more than `reach` stops there for the rest of the round. Ends
    when the decrement has fallen by `fall`, no c_p reaches `floor`, or after `most` steps.
    Returns the change of coefficients, the steps taken, and the fall of the decrement.
    """
    P, K, size = whiten.shape[0], whiten.shape[1], len(gradient)
    moved, stopped = np.zeros(size), np.zeros(P, np.bool_)
    delta, change = np.zeros(K + 3, coupling.dtype), np.zeros(K)
    update, squares = np.empty(size, coupling.dtype), np.empty(size)
    steps, fallen = 0, 0.0
    while steps < most and fallen < fall:
        for i in range(size):
            squares[i] = gradient[i] * gradient[i]
        best, largest = -1, floor
        for p in range(P):
            statistic, entry = 0.0, np.uint64(starts[p])
            while entry < np.uint64(starts[p + 1]):
                statistic += squares[entry]
                entry += np.uint64(1)
            if statistic >= largest and not stopped[p]:
                best, largest = p, statistic
        if best < 0:
            break
        at, width, rate = starts[best], starts[best + 1] - starts[best], nu
        for k in range(width):
            change[k] = 0.0
            for m in range(k, width):
                change[k] += whiten[best, m, k] * gradient[at + m]
            room = reach[best] - moved[at + k] * np.sign(change[k])
            if rate * abs(change[k]) > room:
                rate, stopped[best] = max(room, 0.0) / abs(change[k]), True
        delta[:] = 0
        for k in range(width):
            delta[k] = rate * gradient[at + k]
            moved[at + k] += rate * change[k]
        update[:] = 0
        for k in range(0, width, 4):
            last = at + width - 1
            c0, c1 = coupling[at + k], coupling[min(at + k + 1, last)]
            c2, c3 = coupling[min(at + k + 2, last)], coupling[min(at + k + 3, last)]
            d0, d1, d2, d3 = delta[k], delta[k + 1], delta[k + 2], delta[k + 3]
            for i in range(size):
                update[i] += d0 * c0[i] + d1 * c1[i] + d2 * c2[i] + d3 * c3[i]
        for k in range(width):
            fallen += delta[k] * (2 * gradient[at + k] - update[at + k])
        for i in range(size):
            gradient[i] -= update[i]
        steps += 1
        if first_step[best] == 0:
            first_step[best] = steps
    return moved, steps, fallen
