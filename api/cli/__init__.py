"""The command line. Heavy libraries load inside commands, so that --help answers at once."""

import gc
import os
import sys

from tvcox.data_schema.errors import TvcoxError
from tvcox.pipeline.execution.own_process import OWN_PROCESS

from .stopping import stop_on_signals


def run(arguments: list[str] | None = None) -> int:
    """Returns the exit code."""
    # These add their commands.
    from . import fitting, handing_on, helpers, questions, studies, submitting  # noqa: F401
    from .app import app
    from .output import complain

    try:
        app(arguments, prog_name="tvcox")
    except SystemExit as stop:
        if stop.code != 130:
            return int(stop.code or 0)
        complain("Interrupted. A run that had started can be finished with tvcox resume.")
    except Exception as error:
        message, code = _explain(error)
        if message is None:
            if os.environ.get("TVCOX_DEBUG"):
                raise
            message = (
                f"tvcox failed unexpectedly ({type(error).__name__}). That is likely a bug in "
                "tvcox. TVCOX_DEBUG=1 shows where."
            )
        complain("\n".join([message, *getattr(error, "__notes__", [])]))
        return code
    return 1


def _explain(error: Exception) -> tuple[str | None, int]:
    """(message, exit code). There is no message for a bug, whose own text may quote the data."""
    if isinstance(error, TvcoxError):
        if error.notices:
            from ..notices import Voice

            Voice().explain(error)
        return str(error), error.exit_code
    if isinstance(error, OSError):
        wrong_path = FileNotFoundError | NotADirectoryError | IsADirectoryError | FileExistsError
        message = f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}"
        return message, 2 if isinstance(error, wrong_path) else 1
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --basis, use fewer covariates, or give --memory-limit.", 1
    return None, 1


def main() -> None:
    stop_on_signals()
    OWN_PROCESS.claim()
    code = run()
    gc.freeze()
    sys.exit(code)
