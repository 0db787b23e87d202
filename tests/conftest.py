import os

# Unexpected failures must show as tracebacks, not as the command line's polite message.
os.environ["TVCOX_DEBUG"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from support import Outcome  # noqa: E402

from tvcox.cli import run  # noqa: E402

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
