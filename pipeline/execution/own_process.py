"""What only the command line may do to its process. A library must leave its host as it is."""

import atexit
import ctypes
import gc
import os
import platform
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from .settings import ALLOCATOR, WORKER_ENVIRONMENT

# New objects between two collections. Imports make many lasting ones, which are not worth a walk.
_OBJECTS_WHILE_LOADING, _OBJECTS_WHILE_RUNNING = 400_000, 100_000


@dataclass
class OwnProcess:
    is_claimed: bool = False
    has_fork_server: bool = False

    def claim(self) -> None:
        """Before NumPy is loaded."""
        self.is_claimed = True
        gc.set_threshold(_OBJECTS_WHILE_LOADING)
        # Tasks use one BLAS thread each, and idle ones would spin on the same cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")  # They sleep after 2**18 cycles.
        if platform.libc_ver()[0] == "glibc" and not ALLOCATOR.keys() & os.environ.keys():
            # glibc raises these limits to just this, but only once it has freed so large an array.
            trim_threshold, mmap_threshold = -1, -3
            ctypes.CDLL(None).mallopt(trim_threshold, 2**26)
            ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)

    def has_loaded(self) -> None:
        """Once the libraries of a run are there. The collector then leaves their objects alone."""
        if self.is_claimed:
            gc.freeze()
            gc.set_threshold(_OBJECTS_WHILE_RUNNING)

    def expect_local_workers(self) -> None:
        """Starts a process that loads their libraries once, while this one loads its own.

        Workers are then forked from that one. If it cannot start, each loads them for itself.
        """
        # In Python 3.11.0, every user of the machine could reach that process's socket.
        if not self.is_claimed or sys.platform != "linux" or sys.version_info < (3, 11, 1):
            return
        from multiprocessing import forkserver, resource_tracker

        import psutil

        forkserver.set_forkserver_preload([f"{__package__}.worker_libraries"])
        with suppress(OSError):  # Such as a temporary folder whose path is too long for a socket.
            resource_tracker.ensure_running()  # Starting it later would undo the signal mask.
            others = set(psutil.Process().children())
            with _as_workers_inherit():
                forkserver.ensure_running()
            self.has_fork_server = True
            for server in set(psutil.Process().children()) - others:
                atexit.register(_end, server)


@contextmanager
def _as_workers_inherit() -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update({name: str(value) for name, value in WORKER_ENVIRONMENT.items()})
    os.environ["PYTHONSAFEPATH"] = "1"  # Keeps the user's folder from shadowing a library.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # Ctrl-C is for the driver.
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _end(server: Any) -> None:
    """It would end by itself, but only after the command, and after it has loaded everything."""
    import psutil

    with suppress(psutil.Error):
        server.kill()
        server.wait()


OWN_PROCESS = OwnProcess()
