"""The HTTP side of the schedulers that tvcox starts. It never leaves loopback."""

import logging
import socket
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

from ...data_schema.errors import InputError

_log = logging.getLogger("tvcox.workers")

_USUAL_PORT = 8787
_ROUTES = ["distributed.http.statics"]
"""Only what the plots need. Dask's other routes show workers' logs, or act as a proxy."""


def require_dashboard() -> None:
    if find_spec("bokeh") is None:
        raise InputError(
            "--dashboard needs bokeh, which is not installed. Install it with: "
            f"{sys.executable} -m pip install 'bokeh>=3.1'"
        )


def http_options(stack: ExitStack, dashboard: bool | None) -> dict[str, Any]:
    """Arguments for a scheduler that starts within `stack`."""
    import dask

    if not dashboard:
        return {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    require_dashboard()
    try:
        import distributed.dashboard.scheduler  # noqa: F401  Dask would go on without it.
    except ImportError as error:
        raise InputError(f"--dashboard cannot use the installed bokeh: {error}") from None
    stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": list(_ROUTES)}))
    return {"dashboard": True, "dashboard_address": f"127.0.0.1:{_free_port()}"}


def _free_port() -> int:
    """Dask's usual one, or else 0 for any, as on a login node where a colleague has it."""
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", _USUAL_PORT))
        except OSError:
            return 0
    return _USUAL_PORT


def announce(scheduler: Any) -> None:
    port = scheduler.http_server.port
    text = (
        f"The dashboard is at http://127.0.0.1:{port}/status. From another machine, first run: "
        f"ssh -N -L {port}:127.0.0.1:{port} {socket.gethostname()}"
    )
    _log.info("%s", text)
    print(text, file=sys.stderr, flush=True)
