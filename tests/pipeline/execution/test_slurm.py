"""A real SLURM on loopback. Run as root with: pytest -m slurm"""

import getpass
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from support import FLAGS, assert_same_fit, fit, simulated, start, wait_for

from tvcox import load
from tvcox.pipeline.execution.batch_systems import Slurm
from tvcox.pipeline.objective import Objective

pytestmark = pytest.mark.slurm
FIT = ["fit", "data.csv", *FLAGS, "--basis", 5]
SLOW = [*FIT, "--solver", "mmsa-stepwise", "--eta", 1, "--nu", 0.15]
CLUSTER = """
jobqueue:
  slurm: {{cores: 1, memory: 1GiB, interface: lo, walltime: "00:10:00", worker-extra-args: {extra}}}
tvcox: {{jobs: {jobs}, wait: 90s}}
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def queue_is_empty():
    return not ask("squeue", "-h")


@pytest.fixture(scope="module", autouse=True)
def slurm(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "AuthType": "auth/none",
        "CredType": "cred/none",
        "SlurmUser": getpass.getuser(),
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0",
        "ReturnToService": 2,
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000",
        "PartitionName": "test Nodes=ALL Default=YES State=UP",
    }
    (folder / "slurm.conf").write_text(
        "".join(f"{key}={value}\n" for key, value in settings.items())
    )
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
        for name in ("slurmctld", "slurmd"):
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            daemon = stack.enter_context(subprocess.Popen([name, "-D"], stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            sockets = wait_for(
                lambda d=daemon: [
                    s for s in psutil.Process(d.pid).net_connections() if s.status == "LISTEN"
                ],
                daemon,
            )
            assert all(s.laddr.ip.startswith("127.") for s in sockets)
        wait_for(lambda: ask("sinfo", "-h", "-o", "%t") == "idle", seconds=60)
        yield
        ask("scancel", "--partition", "test")


@pytest.fixture
def data(cli, monkeypatch):
    (folder := Path("my study's $HOME; %j")).mkdir()
    monkeypatch.chdir(folder)
    simulated(3000).to_csv("data.csv", index=False)
    Path("cluster.yaml").write_text(CLUSTER.format(extra=[], jobs=1))
    yield
    wait_for(queue_is_empty, seconds=60)
    assert not list(Path().rglob("*.pem"))


def test_a_cluster_fit_equals_the_in_process_one(cli, data):
    cli(*FIT, "--out", "here", "--workers", 0)
    cli(*FIT, "--out", "there", "--cluster", "cluster.yaml", "--workers", 2)
    assert_same_fit(load("here"), load("there"), 1e-9)


def test_submit_runs_the_driver_and_its_workers(cli, data):
    cli(*FIT, "--out", "here", "--workers", 0)
    assert (
        "Submitted job"
        in cli("submit", "--cluster", "cluster.yaml", "--", *FIT, "--out", "there").out
    )
    wait_for(queue_is_empty)
    assert "1 of 3 effects varies" in next(Path("tvcox-logs").glob("*.out")).read_text()
    assert "Dask" in Path("there/results/timing.json").read_text()
    assert_same_fit(load("here"), load("there"), 1e-9)


def test_expired_workers_are_replaced(cli, data, monkeypatch):
    Path("cluster.yaml").write_text(CLUSTER.format(extra=["--lifetime", "8s"], jobs=1))
    cli(*FIT, "--out", "here", "--workers", 0)
    log, one_pass = Path("there/logs/run-0001.log"), Objective.__call__

    def outlast_a_worker(*arguments, **options):
        """However fast the machine, the fit is under way when its first worker expires."""
        wait_for(lambda: one_pass(*arguments, **options) and " left." in log.read_text())
        return one_pass(*arguments, **options)

    monkeypatch.setattr(Objective, "__call__", outlast_a_worker)
    cli(*FIT, "--out", "there", "--cluster", "cluster.yaml")
    assert len(list(Path("there/logs").glob("*.err"))) > 1
    assert "(job1) was submitted as a replacement" in log.read_text().split(" left.")[0]
    assert_same_fit(load("here"), load("there"), 1e-9)


def test_ctrl_c_cancels_running_and_queued_jobs_and_http_is_on_loopback(data):
    Path("cluster.yaml").write_text(CLUSTER.format(extra=[], jobs=3))
    process = start(
        *SLOW,
        "--out",
        "s",
        "--cluster",
        "cluster.yaml",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(Path("s/pending/checkpoint.npz").exists, process)
    assert len(ask("squeue", "-h").splitlines()) == 3
    pids = [process.pid] + [
        int(line.split()[0]) for line in ask("scontrol", "listpids").splitlines()[1:]
    ]
    listening = {
        s.laddr.ip for s in psutil.net_connections() if s.pid in pids and s.status == "LISTEN"
    }
    assert listening == {"127.0.0.1"}
    process.send_signal(signal.SIGINT)
    error = process.communicate()[1]
    assert "tvcox resume" in error
    assert process.returncode == 1


def test_jobs_that_fail_at_once_are_reported_without_waiting(cli, data):
    Path("cluster.yaml").write_text(CLUSTER.format(extra=["--no-such-option"], jobs=1))
    error = cli(*FIT, "--out", "s", "--cluster", "cluster.yaml", code=1).err
    assert "4 jobs in a row ended before its workers connected" in error
    assert "no-such-option" in next(Path("s/logs").glob("*.err")).read_text()


def test_the_states_of_real_jobs_are_read(data):
    slurm, logs = Slurm(), Path("logs").absolute()
    held, brief = (slurm.submit(f"#!/bin/sh\n{line}\n", logs) for line in ("#SBATCH -H", "exit 1"))
    wait_for(lambda: slurm.states([brief])[brief].ended)
    assert slurm.states([held, brief])[held] == ("PENDING JobHeldUser", False)
    slurm.cancel([held])
    never_was = held._replace(number="999999")
    assert slurm.states([held])[held].ended
    assert slurm.states([never_was])[never_was].ended


def test_submit_learns_that_workers_would_be_refused(cli, data):
    Path("cluster.yaml").write_text(
        "jobqueue: {slurm: {cores: 1, memory: 1GiB, queue: absent}}\ntvcox: {driver: {queue: test}}"
    )
    error = cli("submit", "--cluster", "cluster.yaml", "--", *FIT, "--out", "s", code=2).err
    assert "partition" in error
    assert queue_is_empty()


def test_a_requeued_driver_goes_on(cli, data):
    cli(*SLOW, "--out", "here", "--workers", 0)
    submitted = cli("submit", "--cluster", "cluster.yaml", "--", *SLOW, "--out", "there").out
    driver = submitted.split()[2].rstrip(".")
    wait_for(Path("there/pending/checkpoint.npz").exists)
    ask("scontrol", "requeue", driver)
    wait_for(lambda: ask("squeue", "-h", "-j", driver, "-o", "%T") == "PENDING")
    # SLURM would wait two minutes. It kills a job that starts in the second of its requeue.
    ask("scontrol", "update", f"JobId={driver}", "StartTime=now+5seconds")
    wait_for(queue_is_empty)
    assert "Resuming run 1" in Path("there/logs/run-0001.log").read_text()
    assert next(Path("tvcox-logs").glob("*.err")).read_text().count("Starting workers") == 2
    assert_same_fit(load("here"), load("there"), 1e-9)


def test_a_job_sees_what_it_was_granted(data):
    code = "from tvcox.pipeline.execution.grants import *; print([usable_cores(), usable_memory()])"
    script = f"#!/bin/sh\n#SBATCH -n 1 --mem-per-cpu=700M\n{sys.executable} -c '{code}' > ../seen\n"
    Slurm().submit(script, Path("logs").absolute())
    wait_for(queue_is_empty)
    assert json.loads(Path("seen").read_text()) == [1, 700 * 2**20]


def test_score_and_the_estimator_work_through_a_wrapped_python(cli, data):
    """`env` stands for a container command."""
    wrapped = f"python: env -u TMPDIR {sys.executable}, interface"
    Path("cluster.yaml").write_text(CLUSTER.format(extra=[], jobs=1).replace("interface", wrapped))
    here, there = fit("data.csv", out="s"), fit("data.csv", cluster="cluster.yaml")
    assert_same_fit(here, there, 1e-9)
    assert f"{here.loglik_:.4f}" in cli("score", "s", "data.csv", "--cluster", "cluster.yaml").out
