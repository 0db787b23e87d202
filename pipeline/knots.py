"""Chooses the basis from the event times."""

import numpy as np

from ..data_schema.errors import InputError, counted
from ..data_schema.limits import TIME_TOLERANCE
from ..data_schema.spec import Spec
from ..tasks.basis import CONSTANT, Basis

DEFAULT_SIZE = 10


def distinct(times: np.ndarray) -> np.ndarray:
    """Of sorted times, leaving out those that differ from the one before only by rounding."""
    return times[np.append(True, times[1:] > times[:-1] * (1 + TIME_TOLERANCE))[: len(times)]]


def quantile_basis(event_times: np.ndarray, size: int, degree: int) -> Basis:
    first, last = event_times[0], event_times[-1]
    knots = distinct(np.quantile(event_times, np.arange(1, size - degree) / (size - degree)))
    inside = knots * (1 + TIME_TOLERANCE) < last
    if degree > 0:  # A step function's first period may hold the first event time alone.
        inside &= knots > first * (1 + TIME_TOLERANCE)
    return Basis([first, *knots[inside], last], degree)


def is_identified(basis: Basis, event_times: np.ndarray) -> bool:
    """Whether the basis functions are independent at the event times."""
    times = distinct(event_times)
    interval = basis.locate(times)[0]
    chosen = []
    for index in range(len(basis.breaks) - 1):  # A piece is fixed by degree + 1 of its points.
        inside = times[interval == index]
        count = min(len(inside), 4 * basis.degree + 4)
        chosen.append(inside[np.linspace(0, len(inside) - 1, count).astype(int)])
    values = basis(np.concatenate(chosen))
    norms = np.linalg.norm(values, axis=0)
    return bool(norms.min() > 1e-12 and np.linalg.matrix_rank(values / norms, 1e-9) == basis.size)


def supported_size(n_events: int, n_varying: int) -> int:
    """Ten events for each basis function, and two for each coefficient."""
    return n_events // max(10, 2 * n_varying)


def choose_basis(spec: Spec, event_times: np.ndarray, n_varying: int) -> tuple[Basis, list[str]]:
    """For every `--basis` but cv. Returns the basis and notices about it."""
    if not n_varying or spec.basis == 1:
        return CONSTANT, []
    n_times = len(distinct(event_times))
    if spec.knots is not None:
        return with_knots(spec.knots, spec.degree, event_times, "Change --knots."), []
    if isinstance(spec.basis, int):
        basis = quantile_basis(event_times, spec.basis, spec.degree) if n_times > 1 else CONSTANT
        if n_times == 1 or not is_identified(basis, event_times):
            raise InputError(
                f"The data has {counted(n_times, 'distinct event time')}, too few or too uneven "
                f"for {spec.basis} basis functions. Lower --basis, and --degree if need be."
            )
        merged = f"Tied event times merged some knots, leaving {basis.size} basis functions."
        return basis, [merged] * (basis.size < spec.basis)
    if n_times == 1:
        return CONSTANT, ["All events happen at one time, so every effect is taken as constant."]
    degree = min(spec.degree, n_times - 1)
    size = max(degree + 1, min(DEFAULT_SIZE, supported_size(len(event_times), n_varying)))
    while not is_identified(basis := quantile_basis(event_times, size, degree), event_times):
        size -= 1
        degree = min(degree, size - 1)
    notice = (
        f"With {counted(len(event_times), 'event')} at {counted(n_times, 'distinct time')}, the "
        f"basis has {basis.size} functions of degree {degree}, fewer than the usual "
        f"{DEFAULT_SIZE}. Set --basis to choose."
    )
    return basis, [notice] * (basis.size < DEFAULT_SIZE)


def with_knots(knots: list[float], degree: int, event_times: np.ndarray, remedy: str) -> Basis:
    first, last = event_times[0], event_times[-1]

    def is_inside(knot: float) -> bool:
        return knot < last and (
            knot * (1 + TIME_TOLERANCE) >= first if degree == 0 else knot > first
        )

    if outside := [f"{knot:g}" for knot in knots if not is_inside(knot)]:
        raise InputError(
            f"The knots {', '.join(outside)} are not between the first and last event time "
            f"({first:g} and {last:g}). {remedy}"
        )
    basis = (
        Basis([first, *distinct(np.array(knots, float)), last], degree) if first < last else None
    )
    if basis is None or not is_identified(basis, event_times):
        raise InputError(f"Too few distinct event times lie between the knots. {remedy}")
    return basis


def grid(basis: Basis, per_interval: int) -> np.ndarray:
    """Times that are dense wherever the basis can bend."""
    steps = np.arange((len(basis.breaks) - 1) * per_interval + 1) / per_interval
    return np.interp(steps, np.arange(len(basis.breaks)), basis.breaks)
