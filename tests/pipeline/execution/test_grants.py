"""A job on a large node keeps to the cores and memory that it was granted."""

import json
import os
import resource
import socket
from pathlib import Path
from types import SimpleNamespace

import pytest
from mock_queue import Commands
from support import FLAGS, simulated

from tvcox.pipeline.execution import grants
from tvcox.pipeline.execution.resources import default_workers

GIB = 2**30
WHOLE_NODE = (128, 1024)


@pytest.fixture
def node(tmp_path, monkeypatch):
    """128 cores and 1 TiB, with no cgroup and no job."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PBS_", "LSB_", "NSLOTS", "NCPUS")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=1024 * GIB))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    monkeypatch.setattr(grants, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(grants, "_CGROUPS", tmp_path)
    grants._answer.cache_clear()
    return Commands(tmp_path, monkeypatch)


def granted():
    return grants.usable_cores(), grants.usable_memory() / GIB


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", WHOLE_NODE),
        ("SLURM_CPUS_ON_NODE=4;SLURM_MEM_PER_NODE=16384", (4, 16)),
        ("SLURM_CPUS_ON_NODE=8;SLURM_CPUS_PER_TASK=2;SLURM_MEM_PER_CPU=2048", (2, 16)),
        ("SLURM_MEM_PER_NODE=0;SLURM_CPUS_PER_TASK=many", WHOLE_NODE),
        ("PBS_JOBID=1.server;NCPUS=4;PBS_VMEM=17179869184", (4, 16)),
        ("PBS_JOBID=1.server;PBS_NUM_PPN=6", (6, 1024)),
        ("NCPUS=4", WHOLE_NODE),
        ("LSB_JOBID=1;LSB_DJOB_NUMPROC=4;LSB_CG_MEMLIMIT=0x400000000", (4, 16)),
        (f"LSB_DJOB_NUMPROC=12;LSB_MCPU_HOSTS=far 8 {socket.gethostname()} 4", (4, 1024)),
        ("NSLOTS=3", (3, 1024)),
    ],
)
def test_a_batch_systems_variables(node, monkeypatch, variables, expected):
    for setting in filter(None, variables.split(";")):
        monkeypatch.setenv(*setting.split("="))
    assert granted() == expected


@pytest.mark.parametrize(
    ("variable", "command", "answer", "gibibytes"),
    [
        ("PBS_JOBID", "qstat", "  resources_used.mem = 9kb\n  Resource_List.mem = 16gb", 16),
        ("LSB_JOBID", "bjobs", "1.5 G", 1.5),
        ("LSB_JOBID", "bjobs", "-", 1024),
        ("LSB_JOBID", "bjobs", "4000", 1024),
    ],
)
def test_the_queue_is_asked_once(node, monkeypatch, variable, command, answer, gibibytes):
    monkeypatch.setenv(variable, "7")
    node.define(**{command: f"echo '{answer}'"})
    assert granted() == granted() == (128, gibibytes)
    assert [call[-1] for call in node.calls(command)] == ["7"]


def test_a_resident_limit(node, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (8 * GIB, resource.RLIM_INFINITY))
    assert granted() == (128, 8)


VERSION_1 = {
    "memberships": "4:memory:/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/job/step\n",
    "memory/job/memory.limit_in_bytes": 16 * GIB,
    "memory/job/step/memory.limit_in_bytes": 9223372036854771712,
    "cpu,cpuacct/job/cpu.cfs_quota_us": 250000,
    "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
    "cpu,cpuacct/job/step/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/job/step/cpu.cfs_period_us": 100000,
}
VERSION_2 = {
    "memberships": "0::/job/step\n",
    "job/memory.max": 16 * GIB,
    "job/cpu.max": "250000 100000",
    "job/step/memory.max": "max",
    "job/step/cpu.max": "max 100000",
}
CONTAINER = {"memberships": "0::/\n", "memory.max": 16 * GIB, "cpu.max": "300000 100000"}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2, CONTAINER])
def test_cgroup_quotas(node, tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n".rstrip() + "\n")
    assert granted() == (3, 16)


def test_default_workers_fit_the_cores_and_the_memory(node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    assert [default_workers(12 * GIB, size * GIB) for size in (1, 4, 16)] == [8, 3, 1]


def test_a_memory_limit_lowers_the_default_number_of_workers(cli, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    simulated().to_csv("d.csv", index=False)
    where = ["--cluster", "local", "--memory-limit", "2GiB"]
    cli("fit", "d.csv", *FLAGS, "--basis", 5, "--out", "s", *where)
    assert "Dask, 1 worker " in json.loads(Path("s/results/timing.json").read_text())["where"]
