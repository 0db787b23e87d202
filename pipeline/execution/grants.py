"""The cores and memory that this process may use: the least that any source grants.

Many sites do not pin a job to its cores or hide the node's memory from it. They kill it afterwards.
"""

import math
import os
import re
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_CORE_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "PBS_NUM_PPN",  # Torque.
    "LSB_DJOB_NUMPROC",
    "NSLOTS",  # Grid Engine.
)
_ANSWER_SECONDS = 10


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _least(cores or 1, *_batch_cores(), *_cgroup_cores())


def usable_memory() -> int:
    """In bytes."""
    return _least(
        psutil.virtual_memory().total,
        *_cgroup_memory(),
        _resident_limit(),
        _slurm_memory(),
        _pbs_memory(),
        _lsf_memory(),
    )


def _least(*limits: int) -> int:
    """Throughout this module, 0 means that a source sets no limit."""
    return min((limit for limit in limits if limit > 0), default=0)


def _whole(text: str) -> int:
    return int(text) if text.isascii() and text.isdigit() else 0


def _variable(name: str) -> int:
    return _whole(os.environ.get(name, ""))


def _batch_cores() -> Iterator[int]:
    yield from map(_variable, _CORE_VARIABLES)
    if "PBS_JOBID" in os.environ:  # Outside a job, NCPUS could mean anything.
        yield _variable("NCPUS")
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()  # Such as: node1 4 node2 8
    for host, slots in zip(words[::2], words[1::2], strict=False):
        if host.split(".")[0] == socket.gethostname().split(".")[0]:
            yield _whole(slots)


def _slurm_memory() -> int:
    cores = _variable("SLURM_CPUS_ON_NODE") or _variable("SLURM_CPUS_PER_TASK")
    return (_variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * cores) * 2**20


def _pbs_memory() -> int:
    """PBS has no standard variable for it, so the queue is asked. Some sites export PBS_VMEM."""
    if not (job := os.environ.get("PBS_JOBID")):
        return 0
    listed = re.search(r"Resource_List\.mem = (.+)", _answer("qstat", "-f", job))
    return _least(_size(listed[1]) if listed else 0, _size(os.environ.get("PBS_VMEM", "")))


def _lsf_memory() -> int:
    if not (job := os.environ.get("LSB_JOBID")):
        return 0
    listed = _answer("bjobs", "-noheader", "-o", "memlimit", job).strip()
    if listed[-1:].isalpha() and _size(listed):  # A bare number is in units that the site chooses.
        return _size(listed)
    with suppress(ValueError):
        return int(os.environ.get("LSB_CG_MEMLIMIT", "0"), base=0)  # Often in hexadecimal.
    return 0


def _size(text: str) -> int:
    """Reads 16gb, 1.5 G or a number of bytes. Batch systems count in powers of 1024."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)b?", text.strip().lower())
    return int(float(match[1]) * 1024 ** ["", "k", "m", "g", "t"].index(match[2])) if match else 0


@cache
def _answer(*command: str) -> str:
    if shutil.which(command[0]):
        with suppress(OSError, subprocess.TimeoutExpired):
            return subprocess.run(
                command, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS
            ).stdout
    return ""


def _resident_limit() -> int:
    """What `ulimit -m` shows. Linux does not enforce it, but batch systems record theirs there."""
    if sys.platform != "linux":
        return 0
    with suppress(ImportError):
        import resource

        return resource.getrlimit(resource.RLIMIT_RSS)[0]
    return 0


def _cgroup_memory() -> Iterator[int]:
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield _whole(_read(folder / name))


def _cgroup_cores() -> Iterator[int]:
    for folder in _cgroup_folders("cpu"):
        version_2 = _read(folder / "cpu.max").split()
        version_1 = [_read(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota, period = map(_whole, version_2 if len(version_2) == 2 else version_1)
        if quota and period:
            yield math.ceil(quota / period)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's groups and their parents, whose limits bind it too."""
    for line in _read(_MEMBERSHIPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # Version 2 names none.
            inner = Path(group.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (inner, *inner.parents))


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text("utf-8", errors="replace").strip()
    return ""
