"""Dask loads this into each worker of a local cluster."""

import gc
import signal


def dask_setup(_: object) -> None:
    """Ctrl-C reaches the whole process group. The driver hears it, and stops workers in order."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def dask_teardown(_: object) -> None:
    """The process is about to end, and the driver waits for that."""
    gc.freeze()
