"""Job scripts, from dask-jobqueue's Job classes, with every path quoted.

Jobs are submitted from their log folder, so no path has to survive a scheduler's directive syntax.
"""

import inspect
import os
import re
import shlex
import signal
import sys
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask.utils import parse_timedelta

from ...data_schema.errors import InputError, suggestion
from .batch_systems import BATCH_SYSTEMS, BatchSystem
from .cluster_file import ClusterFile
from .resources import parse_memory
from .settings import QUEUED_AFTER_RUN, WORKER_ENVIRONMENT

# Importing dask-jobqueue makes Ctrl-C exit with status 0, which would look like success.
_on_interrupt = signal.getsignal(signal.SIGINT)
from dask_jobqueue.core import Job  # noqa: E402
from dask_jobqueue.lsf import LSFJob  # noqa: E402
from dask_jobqueue.pbs import PBSJob  # noqa: E402
from dask_jobqueue.sge import SGEJob  # noqa: E402
from dask_jobqueue.slurm import SLURMJob  # noqa: E402

if threading.current_thread() is threading.main_thread() and _on_interrupt is not None:
    signal.signal(signal.SIGINT, _on_interrupt)

JOB_CLASSES = {"slurm": SLURMJob, "pbs": PBSJob, "lsf": LSFJob, "sge": SGEJob}
_CLUSTER_KEYS = {"scheduler_options", "shared_temp_directory"}
_OURS = {"scheduler", "security", "protocol", "config_name", "self"}
_MOST_REQUEUES = 20  # Enough for a preemptable queue, yet a job that brings down nodes will stop.
_BOUND_ON_REQUEUES = f"""\
if [ "${{SLURM_RESTART_COUNT:-0}}" -gt {_MOST_REQUEUES} ]; then
  echo "Error: Requeued more than {_MOST_REQUEUES} times. tvcox resume finishes the run." >&2
  exit 1
fi"""


def _expandable(path: str) -> str:
    """Quoted for the shell, but with variables such as $TMPDIR left for the node to fill in."""
    escaped = re.sub(r"""[\\`"]|\$(?=[(\[])""", r"\\\g<0>", os.path.expanduser(path))
    return f'"{escaped}"'


def python_words(cluster: ClusterFile, given: Any) -> list[str]:
    """The key `python`: an interpreter, or a command such as `apptainer exec IMAGE python`."""
    if given is None:
        return [sys.executable]
    if isinstance(given, list):
        words = [str(word) for word in given]
    elif os.path.isfile(cluster.beside(str(given))):  # One path, even if it holds spaces.
        words = [str(given)]
    else:
        try:
            words = shlex.split(str(given))
        except ValueError:
            words = []
    if not words or any(mark in word for word in words for mark in "\r\n"):
        raise InputError(
            f"Cannot read 'python' in {cluster.reference}. Give a path, a command such as "
            "apptainer exec IMAGE python, or a list of its words."
        )
    if "/" in words[0] and not words[0].startswith("$"):
        words[0] = str(cluster.beside(words[0]))
    return words


def _python_command(cluster: ClusterFile, options: dict[str, Any]) -> str:
    return " ".join(
        _expandable(word)
        if ("$" in word or word.startswith("~")) and not os.path.exists(word)
        else shlex.quote(word)
        for word in python_words(cluster, options.get("python"))
    )


def _job(cluster: ClusterFile, options: dict[str, Any], address: str, name: str) -> Job:
    job_class = JOB_CLASSES[cluster.kind]
    known = {key for c in (Job, job_class) for key in inspect.signature(c.__init__).parameters}
    options = {k: v for k, v in options.items() if v is not None and k not in _CLUSTER_KEYS}
    if options.pop("security", True) is not True or "tls" not in options.pop("protocol", "tls"):
        raise InputError(f"Clusters always use per-run TLS; remove that from {cluster.reference}.")
    for key in options.keys() - (known - _OURS):
        hint = suggestion(key, known - _OURS).replace("_", "-")
        raise InputError(f"Unknown key {key.replace('_', '-')!r} in {cluster.reference}.{hint}")
    options["job_name"] = options.pop("name", options.get("job_name", "tvcox-worker"))
    options["python"] = _python_command(cluster, options)
    options["log_directory"] = "."
    if "local_directory" in options:
        options["local_directory"] = _expandable(options["local_directory"])
    try:
        return job_class(address, name=name, protocol="tls", **options)
    except (ValueError, TypeError, KeyError, ZeroDivisionError) as error:
        raise InputError(f"The cluster file {cluster.reference} is not usable: {error}") from None


def worker_job(cluster: ClusterFile, address: str, name: str, keys: Path) -> Job:
    options = dict(cluster.options)
    options["processes"] = options.get("processes") or options.get("cores")
    exports = [f"export {key}={value}" for key, value in WORKER_ENVIRONMENT.items()]
    options["job_script_prologue"] = [*exports, *_list(options, "job_script_prologue")]
    certificate, key = (shlex.quote(str(keys / file)) for file in ("cert.pem", "key.pem"))
    options["worker_extra_args"] = [
        *map(str, _list(options, "worker_extra_args")),
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        *("--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key),
    ]
    return _job(cluster, options, address, name)


def with_memory_limit(cluster: ClusterFile, limit: str | None) -> ClusterFile:
    """--memory-limit is for each worker, but a job asks for the memory of all of its own."""
    if not limit:
        return cluster
    processes = cluster.options.get("processes") or cluster.options.get("cores") or 1
    return replace(cluster, options=cluster.options | {"memory": parse_memory(limit) * processes})


def example_worker_job(cluster: ClusterFile) -> Job:
    return worker_job(cluster, "tls://DRIVER:PORT", "job0", Path("STUDY/pending/keys"))


def example_worker_script(cluster: ClusterFile) -> str:
    return example_worker_job(cluster).job_script()


def batch_system(cluster: ClusterFile) -> BatchSystem:
    on_stdin = getattr(example_worker_job(cluster), "use_stdin", False)
    return BATCH_SYSTEMS[cluster.kind](script_on_stdin=bool(on_stdin))


def worker_life_seconds(cluster: ClusterFile) -> float | None:
    """How long until the first worker of a job retires, or the job is killed."""
    script = example_worker_script(cluster)
    ends: list[float | None] = [batch_system(cluster).walltime_seconds(script)]
    if "--lifetime-restart" not in script:
        lifetime, stagger = _duration("--lifetime", script), _duration("--lifetime-stagger", script)
        ends.append(max(lifetime - stagger, lifetime / 2))  # Dask staggers in both directions.
    return min(filter(None, ends), default=None)


def outlives_walltime(cluster: ClusterFile) -> bool:
    script = example_worker_script(cluster)
    walltime = batch_system(cluster).walltime_seconds(script)
    last = _duration("--lifetime", script) + _duration("--lifetime-stagger", script)
    return bool(walltime and last >= walltime)


def _duration(flag: str, script: str) -> float:
    """0 where the flag is absent, or its value is left to the shell."""
    values = re.findall(rf"""\s{flag}[=\s]+("[^"]*"|'[^']*'|\S+)""", script)
    try:
        return float(parse_timedelta(values[-1].strip("\"'")))
    except (ValueError, KeyError, IndexError):
        return 0.0


def driver_script(
    cluster: ClusterFile, arguments: list[str], folder: Path, after_run: int | None = None
) -> str:
    """Runs `tvcox arguments` in `folder`. `after_run` is the study's last run at submission."""
    if any(mark in text for text in (*arguments, str(folder)) for mark in "\r\n"):
        raise InputError("A job script cannot hold a line break in a path or option. Rename it.")
    options = cluster.options | {"name": "tvcox-driver", "cores": 1, "processes": 1}
    for key in ("job_cpu", "ncpus"):
        options.pop(key, None)
    options |= cluster.driver
    job = _job(cluster, options, "", "tvcox-driver")
    lines = [job.shebang, str(job.job_header), "", *_list(options, "job_script_prologue")]
    if cluster.kind == "slurm":
        lines.insert(1, "#SBATCH --open-mode=append")  # Else a requeue erases the log of why.
        lines.append(_BOUND_ON_REQUEUES)
    lines.append(f"cd {shlex.quote(str(folder))} || exit 1")
    if after_run is not None:
        lines.append(f"export {QUEUED_AFTER_RUN}={after_run}")
    lines.append(f"exec {_python_command(cluster, options)} -P -m tvcox {shlex.join(arguments)}")
    return "\n".join(lines) + "\n"


def _list(options: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(value := options.get(key) or [], list):
        raise InputError(f"{key.replace('_', '-')!r} in the cluster file must be a list.")
    return value
