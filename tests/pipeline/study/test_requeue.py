"""A batch system may run the driver's script again, after ending it at any moment."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest
from support import FLAGS, assert_same_fit, simulated, summary

from tvcox import load
from tvcox.pipeline import checkpoint
from tvcox.pipeline.objective import Objective
from tvcox.pipeline.study import requeued, runs
from tvcox.pipeline.study.store import Study

FIT = ["fit", "d.csv", *FLAGS, "--basis", 5]


@pytest.fixture
def queue(cli, monkeypatch):
    """Submits a command, and returns a function that does what the job's script does."""
    simulated().to_csv("d.csv", index=False)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)

    def submit(*command):
        script = cli("submit", "--cluster", "pbs", "--dry-run", "--", *command, "--workers", 0).out
        export, last = script.strip().splitlines()[-2:]
        words = shlex.split(last)

        def start(**options):
            with monkeypatch.context() as patch:
                patch.setenv(*export.removeprefix("export ").split("="))
                return cli(*words[words.index("-m") + 2 :], **options)

        return start

    return submit


def preempt(start, owner=Objective, method="_run", calls=3):
    original, left = getattr(owner, method), iter(range(calls - 1))

    def stopping(*arguments, **options):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, stopping)
        start(code=1)


@pytest.mark.parametrize(
    "moment", [(runs, "_begin", 1), (Objective, "_run", 3), (Study, "make_current", 1)]
)
def test_a_fit_goes_on_and_is_done_once(cli, queue, moment):
    cli(*FIT, "--out", "whole")
    start = queue(*FIT, "--out", "s")
    preempt(start, *moment)
    start()
    assert "already finished" in start().out
    assert [run.name for run in Path("s/history").iterdir()] == ["0001"]
    assert_same_fit(load("s"), load("whole"), 1e-9)


@pytest.mark.parametrize(
    "command",
    [
        ["refresh", "s"],
        ["rerun", "s", "--leave-out", "C1"],
        ["rerun", "s", "--center", "C2", "--data", "d.csv"],
        [*FIT, "--out", "s", "--overwrite"],
    ],
)
def test_a_later_run_is_resumed_and_may_be_repeated(cli, queue, command):
    cli(*FIT, "--out", "s")
    simulated(seed=1).to_csv("d.csv", index=False)
    start = queue(*command)
    preempt(start)
    start()
    assert summary("s")["run"] == 2
    assert "Resuming run 2" in Path("s/logs/run-0002.log").read_text()
    before = summary("s")["data_hash"]
    start()
    assert summary("s")["data_hash"] == before


def test_a_job_does_not_take_up_a_run_from_before_its_submission(cli, queue):
    cli(*FIT, "--out", "s")
    simulated(seed=1).to_csv("d.csv", index=False)
    preempt(lambda **options: cli("refresh", "s", **options))
    simulated(1600, seed=2).to_csv("d.csv", index=False)
    queue("refresh", "s")()
    assert summary("s")["n_rows"] == 1600


def test_a_job_does_not_take_anothers_study_for_its_own(cli, queue):
    start = queue(*FIT, "--out", "s")
    preempt(lambda **options: cli(*FIT, "--ties", "efron", "--out", "s", **options))
    assert "already holds a study" in start(code=2).err
    cli("resume", "s")
    assert "already holds a study" in start(code=2).err


def test_it_waits_for_the_lock_of_its_earlier_attempt(queue, monkeypatch):
    start = queue(*FIT, "--out", "s")
    preempt(start)
    lock = Study("s").locked()
    lock.__enter__()
    with monkeypatch.context() as patch:
        patch.setattr(requeued, "sleep", lambda _: lock.__exit__(None, None, None))
        start()
    assert summary("s")["converged"]


def test_requeues_are_bounded(cli):
    script = cli("submit", "--cluster", "slurm", "--dry-run", "--", "template").out
    for count, code in ((20, 0), (21, 1)):
        variables = os.environ | {"SLURM_RESTART_COUNT": str(count)}
        done = subprocess.run(["bash", "-c", script], env=variables, capture_output=True)
        assert done.returncode == code
    assert b"tvcox resume" in done.stderr
