"""Cluster files: dask-jobqueue's keys under `jobqueue`, and a few of ours under `tvcox`."""

import os
import re
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from dask.utils import parse_timedelta

from ...data_schema.errors import InputError, listed, suggestion

KINDS = ("local", "slurm", "pbs", "lsf", "sge")
_OWN_KEYS = ("jobs", "wait", "driver")
_LOCAL_KEYS = {"cores", "processes", "memory", "local_directory"}
_VARIABLE = re.compile(r"\$\{?([A-Za-z_]\w*)")


@dataclass(frozen=True)
class ClusterFile:
    kind: str
    options: dict[str, Any]
    """For a worker job, with underscores in the keys."""
    driver: dict[str, Any]
    """What differs for the driver's job."""
    jobs: int | None
    wait_seconds: float
    reference: str
    """How another process can name this file, from any folder."""

    def beside(self, path: str) -> Path:
        """A relative path in a cluster file starts from that file's folder."""
        return Path(self.reference).absolute().parent / os.path.expanduser(path)

    def folder(self, key: str) -> Path | None:
        """The folder that a key names, with this machine's variables filled in."""
        if not (given := self.options.get(key)):
            return None
        if unset := [name for name in _VARIABLE.findall(str(given)) if name not in os.environ]:
            raise InputError(
                f"{key.replace('_', '-')!r} in {self.reference} uses the variable {unset[0]}, "
                "which is not set here. Set it, or write the path in full."
            )
        return self.beside(os.path.expandvars(str(given)))


def shipped_text(name: str) -> str:
    return resources.files("tvcox.cluster_configs").joinpath(name).read_text("utf-8")


def read_cluster_file(name: str) -> ClusterFile:
    """`name` is a file, or else exactly one of KINDS, which stands for the shipped template."""
    path, shipped = Path(os.path.expanduser(name)).absolute(), name.lower()
    if not path.is_file() and shipped not in KINDS:
        raise InputError(
            f"--cluster {name!r} is not a scheduler address or one of {listed(KINDS)}, and there "
            f"is no file {path}.{suggestion(name, KINDS) if name.isalnum() else ''} "
            "Give the cluster file's full path."
        )
    try:
        content = yaml.safe_load(
            path.read_bytes() if path.is_file() else shipped_text(f"{shipped}.yaml")
        )
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read the cluster file {name}: {error}") from None
    content = _table(content, name, "the file")
    own = _table(content.pop("tvcox", None), name, "tvcox")
    sections = (
        _table(content.pop("jobqueue"), name, "jobqueue") if "jobqueue" in content else content
    )
    if len(sections) != 1 or (kind := next(iter(sections))) not in KINDS:
        raise InputError(
            f"The cluster file {name} needs exactly one of {listed(KINDS)} under 'jobqueue'. "
            "See one with: tvcox template slurm"
        )
    unknown = [key for key in own if key not in _OWN_KEYS] + list(content.keys() - sections.keys())
    if unknown:
        raise InputError(
            f"Unknown key {unknown[0]!r} in {name}.{suggestion(unknown[0], _OWN_KEYS)}"
        )
    options = _table(sections[kind], name, kind)
    jobs = own.get("jobs")
    if (n_workers := options.pop("n_workers", None)) and isinstance(n_workers, int):
        jobs = jobs or -(-n_workers // (options.get("processes") or 1))
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise InputError(f"'jobs' in {name} must be a whole number of at least 1.")
    try:
        wait_seconds = float(parse_timedelta(own.get("wait", "30m")))
    except (ValueError, KeyError, TypeError, IndexError):
        raise InputError(f"Cannot read 'wait' in {name}. Write it like 90s or 30m.") from None
    driver = _table(own.get("driver"), name, "driver")
    if any(isinstance(table.get("walltime"), int) for table in (options, driver)):
        raise InputError(f"Put the walltime in {name} in quotes: YAML reads 1:00:00 as a number.")
    given = {key for key, value in options.items() if value is not None}
    if kind == "local" and (unknown := sorted(given - _LOCAL_KEYS)):
        raise InputError(f"A local cluster takes only {sorted(_LOCAL_KEYS)}, not {unknown[0]!r}.")
    reference = str(path) if path.is_file() else shipped
    return ClusterFile(kind, options, driver, jobs, wait_seconds, reference)


def _table(value: Any, name: str, what: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, dict):
        raise InputError(f"In the cluster file {name}, {what} must hold keys and values.")
    return {str(key).replace("-", "_"): item for key, item in (value or {}).items()}
