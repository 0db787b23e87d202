"""The command line. Heavy libraries load inside commands, so that --help answers at once."""

import gc
import os
import signal
import sys
from types import FrameType

from tvcox.data_schema.errors import TvcoxError


def _stop(number: int, _: FrameType | None) -> None:
    raise KeyboardInterrupt  # A batch system's SIGTERM cleans up as Ctrl-C does.


def run(arguments: list[str] | None = None) -> int:
    """Returns the exit code."""
    from . import fitting, helpers, studies, submitting  # noqa: F401  They add their commands.
    from .app import app
    from .output import complain

    try:
        app(arguments, prog_name="tvcox")
    except SystemExit as stop:
        if stop.code != 130:
            return int(stop.code or 0)
        complain("Interrupted. A run that had started can be finished with tvcox resume.")
    except TvcoxError as error:
        complain(str(error))
        return error.exit_code
    except OSError as error:
        complain(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}")
        wrong_path = FileNotFoundError | NotADirectoryError | IsADirectoryError | FileExistsError
        return 2 if isinstance(error, wrong_path) else 1
    except MemoryError:
        complain("Out of memory. Lower --basis, use fewer covariates, or give --memory-limit.")
    except Exception as error:
        if os.environ.get("TVCOX_DEBUG"):
            raise
        complain(f"tvcox failed unexpectedly ({type(error).__name__}). TVCOX_DEBUG=1 shows where.")
    return 1


def main() -> None:
    for name in ("SIGTERM", "SIGHUP"):
        stop = getattr(signal, name, None)  # Windows has no SIGHUP.
        if stop and signal.getsignal(stop) == signal.SIG_DFL:  # Under nohup it stays ignored.
            signal.signal(stop, _stop)
    # Tasks use one BLAS thread each, and idle ones would spin on the same cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects, which the collector would walk again and again.
    gc.set_threshold(100_000)
    code = run()
    gc.freeze()
    sys.exit(code)
