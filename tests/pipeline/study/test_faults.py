"""Real processes are killed, and the answer stays the same."""

import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
from support import FLAGS, simulated, start, summary, table, wait_for

pytestmark = pytest.mark.slow

FIT = ["fit", "data.parquet", *FLAGS, "--basis", 5]
# Kills its own process, with no chance to clean up, at the nth call of a function.
KILLER = """
import os, signal, sys
from pkgutil import resolve_name
from tvcox.cli import main
from tvcox.pipeline import checkpoint

checkpoint._WORK_PER_SAVE = 0
owner, name, calls = resolve_name(sys.argv[1]), sys.argv[2], [int(sys.argv[3])]
original = getattr(owner, name)

def dying(*arguments, **options):
    calls[0] -= 1
    if not calls[0]:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments, **options)

setattr(owner, name, dying)
del sys.argv[1:4]
main()
"""
MOMENTS = {
    "reading": ("tvcox.tasks.ingest.spill:Spill", "add", 1),
    "partitioning": ("tvcox.data_schema.partition:PartitionWriter", "finish", 2),
    "fitting": ("tvcox.pipeline.objective:Objective", "_run", 3),
    "testing": ("tvcox.pipeline.assembly.assemble", "wald_tests", 1),
    "writing": ("tvcox.pipeline.results", "write_csv", 4),
    "publishing": ("pathlib:Path", "symlink_to", 1),
    "tidying": ("tvcox.pipeline.study.runs", "_tidy", 1),
}


def killed_at(moment, *arguments):
    command = [sys.executable, "-c", KILLER, *MOMENTS[moment], *arguments]
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True)
    assert done.returncode == -signal.SIGKILL, done.stderr


def assert_identical(first, second):
    for name in ("curves", "tests", "baseline", "trace"):
        pd.testing.assert_frame_equal(table(first, name), table(second, name), check_exact=True)


@pytest.fixture
def data(cli):
    simulated(6000, 8).to_parquet("data.parquet")


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_killed_fit_resumes_to_identical_numbers(cli, data, moment):
    cli(*FIT, "--out", "whole")
    killed_at(moment, *FIT, "--out", "s")
    assert json.loads(cli("status", "s", "--json").out)["state"] == "interrupted"
    cli("resume", "s")
    assert_identical("s", "whole")
    if moment == "fitting":
        timing = json.loads(Path("s/results/timing.json").read_text())["passes"]
        assert (
            sum(t["count"] for t in timing if t["purpose"] == "fit") == summary("s")["passes"] - 2
        )
    assert "Nothing is left" in cli("resume", "s").out
    assert not list(Path("s/pending").iterdir())


@pytest.mark.parametrize(
    ("moment", "then"), [("fitting", "resume"), ("publishing", "resume"), ("publishing", "refresh")]
)
def test_a_killed_refresh_leaves_the_last_results(cli, data, moment, then):
    for study in ("s", "whole"):
        cli(*FIT, "--out", study)
    before = summary("s")
    simulated(6000, 8, seed=1).to_parquet("data.parquet")
    cli("refresh", "whole")
    killed_at(moment, "refresh", "s")
    assert summary("s") == before
    cli(then, "s")
    assert_identical("s", "whole")


def test_a_full_disk_is_explained_and_the_study_still_opens(cli, data):
    cli(*FIT, "--out", "s")
    before = summary("s")
    simulated(6000, 8, seed=1).to_parquet("data.parquet")
    process = start(
        "refresh", "s", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000,) * 2)
    )
    assert "is full" in process.communicate()[1]
    assert process.returncode == 1
    assert summary("s") == before
    cli("resume", "s")
    assert summary("s")["data_hash"] != before["data_hash"]


SLOW = [*FIT, "--solver", "mmsa-stepwise", "--nu", 0.5, "--tol", 1e-3, "--workers", 2]


def workers_of(process):
    """Each is started by the driver, or forked from a child that has loaded their libraries."""
    children = psutil.Process(process.pid).children()
    spawned = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
    return spawned + [worker for child in children for worker in child.children()]


@pytest.mark.skipif(sys.platform != "linux", reason="Workers are forked only on Linux.")
def test_forked_workers_have_their_settings_and_ignore_the_users_folder(cli, data):
    Path("pandas.py").write_text("open('shadowed', 'w').close()")
    command = [Path(sys.executable).with_name("tvcox"), *map(str, SLOW), "--out", "s"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    wait_for(Path("s/pending/checkpoint.npz").exists, process)
    workers = workers_of(process)
    [server] = {worker.parent() for worker in workers}
    assert server.ppid() == process.pid and len(workers) == 2
    assert server.environ()["MALLOC_MMAP_THRESHOLD_"] == str(2**24)
    process.communicate()
    assert process.returncode == 0 and not server.is_running()
    assert not Path("shadowed").exists()


def test_workers_start_even_if_the_temporary_folder_is_too_deep_for_a_socket(cli, data):
    (deep := Path("t" * 120).absolute()).mkdir()
    process = start(*FIT, "--workers", 1, "--out", "s", env=os.environ | {"TMPDIR": str(deep)})
    error = process.communicate()[1]
    assert process.returncode == 0, error
    assert summary("s")["converged"]


def test_killed_workers_change_nothing_and_only_loopback_listens(cli, data):
    cli(*SLOW, "--out", "whole")
    process = start(*SLOW, "--out", "s")
    wait_for(lambda: workers_of(process), process)[0].kill()  # While it starts.
    wait_for(Path("s/pending/checkpoint.npz").exists, process)
    workers = workers_of(process)
    sockets = [s for p in (psutil.Process(process.pid), *workers) for s in p.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
    for worker in workers:
        worker.kill()
    error = process.communicate()[1]
    assert process.returncode == 0, error
    assert_identical("s", "whole")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_driver_leaves_no_workers(cli, data, stop):
    process = start(
        *SLOW,
        "--out",
        "s",
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(Path("s/pending/checkpoint.npz").exists, process)
    workers = workers_of(process)
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)  # As a terminal does.
    error = process.communicate()[1]
    if stop != signal.SIGKILL:
        assert process.returncode == 1
        assert "tvcox resume" in error
        assert "KeyboardInterrupt" not in error
    wait_for(
        lambda: not any(w.is_running() and w.status() != "zombie" for w in workers), seconds=30
    )
    cli("resume", "s", "--workers", 0)
    assert summary("s")["converged"]


# The signal arrives inside a finaliser, in the first pass, which then waits to be interrupted.
IN_A_FINALISER = """
import signal, sys, time
from tvcox.cli import main
from tvcox.pipeline.objective import Objective

stop = int(sys.argv.pop(1))
signal.signal(signal.SIGINT, signal.SIG_DFL if stop == signal.SIGINT else signal.SIG_IGN)

class Finalised:
    def __del__(self):
        signal.raise_signal(stop)

def waiting(*arguments, **options):
    Finalised()
    for _ in range(3000):
        time.sleep(0.01)
    sys.exit(99)

Objective.__call__ = waiting
main()
"""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_inside_a_finaliser_still_stops_the_run(data, stop):
    command = [sys.executable, "-c", IN_A_FINALISER, *map(str, [int(stop), *FIT, "--out", "s"])]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 1
    assert "tvcox resume" in ended.stderr
    assert "KeyboardInterrupt" not in ended.stderr


def test_a_refused_resume_keeps_the_checkpoint(cli, data):
    killed_at("fitting", *FIT, "--out", "s")
    cli("resume", "s", "--memory-limit", "1MiB", code=2)
    assert Path("s/pending/checkpoint.npz").exists()
    cli("resume", "s")


def test_many_partitions_need_few_open_files(cli):
    simulated(6000, 64).to_parquet("data.parquet")
    few = (40, 40)
    options = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, few)}
    process = start(*FIT, "--stop", "cv", "--max-steps", 5, "--out", "s", **options)
    error = process.communicate()[1]
    assert process.returncode == 0, error
