"""What is said to each batch system, and how its answers are read. The commands are stand-ins."""

from pathlib import Path

import pytest
from mock_queue import Commands

from tvcox.pipeline.execution.batch_systems import BATCH_SYSTEMS, JobId, JobRefusedError
from tvcox.pipeline.execution.cluster_file import read_cluster_file
from tvcox.pipeline.execution.job_scripts import worker_life_seconds

BANNER = "This is cluster3\nMaintenance on 12 May, job 99 was your last\n2026\n10.1.2.3\n"


@pytest.fixture
def commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Commands(tmp_path, monkeypatch)


def submit(commands, kind, answer, script="#!/bin/sh\n"):
    system = BATCH_SYSTEMS[kind]()
    Path("answer").write_bytes(answer.encode("latin-1"))
    commands.define(**{system.submit_command: 'cat "$here/../answer"'})
    return system.submit(script, Path("logs").absolute())


@pytest.mark.parametrize(
    ("kind", "answer", "expected"),
    [
        ("slurm", "Submitted batch job 41", JobId("41")),
        ("slurm", "Z\xfcrich\r\n\x1b[32mSubmitted batch job 41\x1b[0m\r", JobId("41")),
        ("slurm", "Submitted batch job 41 on cluster far-2", JobId("41", "far-2")),
        ("pbs", "41.pbs-01.example", JobId("41.pbs-01.example")),
        ("lsf", "Job <41> is submitted to default queue <q2>.", JobId("41")),
        ("sge", 'Your job 41 ("tvcox-worker") has been submitted', JobId("41")),
    ],
)
def test_an_id_is_read_past_a_banner(commands, kind, answer, expected):
    assert submit(commands, kind, f"{BANNER}{answer}\n{BANNER}") == expected


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("Welcome to node4\n41\n", JobId("41")),
        ("41;far\n", JobId("41", "far")),
        ("Welcome to node 4\n", None),
        ("2026\n41\n", None),
        ("Submitted batch job 40\nSubmitted batch job 41\n", None),
    ],
)
def test_an_id_is_never_guessed(commands, answer, expected):
    assert submit(commands, "slurm", answer) == expected


@pytest.mark.parametrize(
    ("directive", "expected"),
    [
        ("-M far", JobId("41", "far")),
        ("--clusters=far", JobId("41", "far")),
        ("-M a,b", None),
        ("-n 1\ntrue\n#SBATCH -M ignored", JobId("41")),
    ],
)
def test_the_script_names_the_cluster_when_the_answer_does_not(commands, directive, expected):
    assert submit(commands, "slurm", "Submitted batch job 41", f"#SBATCH {directive}\n") == expected


def test_each_job_is_asked_after_and_cancelled_on_its_own_cluster(commands, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    commands.define(
        squeue='[ -z "$SQUEUE_STATES" ] && [[ "$*" == *"-M far"* ]] && '
        "printf 'CLUSTER: far\\n7 PENDING Priority\\n'; true"
    )
    slurm, jobs = BATCH_SYSTEMS["slurm"](), [JobId("7", "far"), JobId("8")]
    assert [slurm.states(jobs)[job].ended for job in jobs] == [False, True]
    slurm.cancel(jobs)
    slurm.cancel([])
    assert commands.calls("scancel") == [["-M", "far", "7"], ["8"]]


ANSWERS = {
    "slurm": ("squeue", "", "1 PENDING Resources\n2 PENDING launch failed requeued held", ""),
    "pbs": (
        "qstat",
        ".server.example",
        "Job id Name User Time Use S Queue\n1.serv* w me 0 Q workq\n2.serv* w me 00:00:01 C workq",
        "qstat: 3.server.example Job has finished, use -x or -H to obtain historical job data",
    ),
    "lsf": ("bjobs", "", "JOBID USER STAT\n1 me PEND q\n2 me EXIT q", "Job <3> is not found"),
    "sge": ("qstat", "", "job-ID prior name user state\n 1 0.5 w me qw\n 2 0.5 w me Eqw", ""),
}


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_job_has_ended_only_when_the_system_says_so(commands, kind):
    command, server, table, complaint = ANSWERS[kind]
    system, jobs = BATCH_SYSTEMS[kind](), [JobId(f"{number}{server}") for number in (1, 2, 3)]
    commands.define(**{command: f"echo '{table}'; echo '{complaint}' >&2"})
    assert [system.states(jobs)[job].ended for job in jobs] == [False, True, True]
    commands.define(**{command: "echo 'Cannot connect to the server' >&2; exit 1"})
    assert system.states(jobs) == {}


@pytest.mark.parametrize(
    ("complaint", "may_pass"),
    [
        ("QOSMaxSubmitJobPerUserLimit", True),
        ("Socket timed out on send/recv operation", True),
        ("Requested time limit is invalid (missing or exceeds some limit)", False),
    ],
)
def test_a_refusal_keeps_its_reason(commands, complaint, may_pass):
    commands.define(sbatch=f"echo 'job 5 of 5'; echo '{complaint}' >&2; exit 1")
    with pytest.raises(JobRefusedError) as caught:
        BATCH_SYSTEMS["slurm"]().submit("", Path("logs"))
    assert complaint in str(caught.value)
    assert caught.value.may_pass == may_pass


@pytest.mark.parametrize(
    ("kind", "keys", "minutes"),
    [
        ("slurm", "walltime: '90'", 90),
        ("slurm", "walltime: '90:30'", 90.5),
        ("slurm", "walltime: '2:00:00'", 120),
        ("slurm", "walltime: '1-2'", 26 * 60),
        ("slurm", "walltime: '1-2:30'", 26.5 * 60),
        ("slurm", "walltime: '10', job-extra-directives: [--time=20]", 20),
        ("slurm", "walltime: UNLIMITED", None),
        ("slurm", "walltime: '90', worker-extra-args: [--lifetime=1h, --lifetime-stagger 5m]", 55),
        ("slurm", "walltime: '90', worker-extra-args: [--lifetime, 1h, --lifetime-restart]", 90),
        ("pbs", "walltime: '01:30:00'", 90),
        ("lsf", "walltime: '01:30'", 90),
        ("sge", "walltime: '5400'", 90),
    ],
)
def test_a_workers_life(commands, kind, keys, minutes):
    Path("c.yaml").write_text(f"jobqueue: {{{kind}: {{cores: 1, memory: 1GB, {keys}}}}}")
    assert worker_life_seconds(read_cluster_file("c.yaml")) == (minutes and 60 * minutes)
