import hashlib
import os
import shutil
from functools import cache
from pathlib import Path


def _kernel_cache():
    """numba misses a change to a kernel's callee in another file, and to NUMBA_BOUNDSCHECK. So
    the folder of its cache is named after all that goes into the kernels."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for layer in ("data_schema", "pipeline", "tasks"):
        for path in sorted((root / layer).rglob("*.py")):
            source = path.read_bytes()
            is_compiled = b"compiled import" in source or path.parent.name == "kernels"
            if is_compiled or path.name in ("compiled.py", "limits.py"):
                digest.update(source)
    kind = "checked" if os.environ.get("NUMBA_BOUNDSCHECK") == "1" else "plain"
    folder = root / "build" / "kernels" / kind / digest.hexdigest()[:16]
    for stale in set(folder.parent.glob("*")) - {folder}:
        shutil.rmtree(stale, ignore_errors=True)
    return folder


os.environ["NUMBA_CACHE_DIR"] = str(_kernel_cache())
# Unexpected failures must show as tracebacks, not as the command line's polite message.
os.environ["TVCOX_DEBUG"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
import typer.main  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from support import Outcome  # noqa: E402

from tvcox.cli import run  # noqa: E402

# Typer builds the commands anew for every call of the command line, and tests make thousands.
typer.main.get_command = cache(typer.main.get_command)
settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        capsys.readouterr()
        returned = run([str(argument) for argument in arguments])
        outcome = Outcome(*capsys.readouterr())
        assert returned == code, outcome.err
        return outcome

    return call


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
