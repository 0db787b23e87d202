"""Turns Ctrl-C, SIGTERM and SIGHUP into a KeyboardInterrupt that reaches the command."""

import _thread
import signal
import sys
import time
from types import FrameType

from tvcox.pipeline.execution.settings import STOP_SIGNALS

_RETRY_SECONDS = 0.05


def stop_on_signals() -> None:
    for stop in STOP_SIGNALS:
        if signal.getsignal(stop) == signal.SIG_DFL:  # Under nohup SIGHUP stays ignored.
            signal.signal(stop, _stop)
    sys.unraisablehook = _keep_interrupt


def _stop(number: int, _: FrameType | None) -> None:
    raise KeyboardInterrupt  # A batch system's SIGTERM cleans up as Ctrl-C does.


def _keep_interrupt(dropped: "sys.UnraisableHookArgs") -> None:
    """Python drops what is raised in a finaliser, and Dask's futures run one after every pass."""
    if issubclass(dropped.exc_type, KeyboardInterrupt):
        # A `threading.Thread` would take locks that the interrupted code may hold.
        _thread.start_new_thread(_interrupt_again, ())
    else:
        sys.__unraisablehook__(dropped)


def _interrupt_again() -> None:
    time.sleep(_RETRY_SECONDS)  # Until the main thread has left the finaliser.
    handled = [stop for stop in STOP_SIGNALS if callable(signal.getsignal(stop))]
    _thread.interrupt_main(handled[0])
