"""Compiles the kernels that nearly every fit uses, on two cores and before any worker needs them.

A second process starts on them while the data is read. The driver then takes them from the other
end. They meet through numba's cache on the disk, from which the workers load them too.
"""

import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import cast

from .compiled import TypedKernel
from .kernels import bisection, event_times, mmsa, panels, products, risk_sums, terms

# The last three share their inner kernels, so one process had better compile them all.
_COMMON = cast(
    tuple[TypedKernel, ...],
    (
        event_times.index_event_times,
        terms.expand_rows,
        mmsa.take_steps,
        bisection.bisect_pieces,
        panels.spline_values,
        panels.raise_bounds,
        panels.lagrange_weights,
        panels.local_products,
        panels.add_local_values,
        products.add_outer_by_group,
        products.add_sparse_grams,
        products.add_product,
        risk_sums.sweep_forward,
        risk_sums.sweep_backward,
    ),
)


def is_needed() -> bool:
    return not all(kernel.is_ready for kernel in _COMMON)


@cache
def start_helper() -> None:
    """At most once in a process. If the helper fails, the driver compiles its share too."""
    if not is_needed() or not _COMMON[0].can_be_kept:
        return

    def run() -> None:
        quiet = subprocess.DEVNULL
        with suppress(OSError):  # -P keeps the user's folder from shadowing a library.
            command = [sys.executable, "-P", "-m", __name__]
            subprocess.run(command, stdin=quiet, stdout=quiet, stderr=quiet)

    threading.Thread(target=run, name="compiling").start()  # Python waits for it before it exits.


def finish() -> None:
    """Compiles what the helper has not."""
    for kernel in reversed(_COMMON):
        if not kernel.is_ready:
            kernel.compile()


if __name__ == "__main__":
    import gc

    gc.disable()  # It would walk the compiler's objects again and again.
    for kernel in _COMMON:
        if not kernel.is_ready:
            kernel.compile()
