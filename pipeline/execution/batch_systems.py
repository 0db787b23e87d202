"""Each batch system's commands to submit, ask after and cancel jobs, and how to read its answers.

Sites wrap these commands and add banners. So an id is taken only from a line that has the system's
own form, and a job counts as ended only when the system says so.
"""

import getpass
import logging
import os
import re
import shlex
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import ClassVar, NamedTuple

from ...data_schema.errors import TvcoxError

_log = logging.getLogger("tvcox.queue")

_SUBMIT_SECONDS = 300
_ANSWER_SECONDS = 60
_WITHHELD_VARIABLES = (
    # A job would inherit these from the driver's job, and they would override its directives.
    *("SLURM_MEM_PER_", "SLURM_CPUS_PER_TASK", "SLURM_CPU_BIND", "SLURM_TRES_PER_TASK"),
    "SLURM_RESTART_COUNT",
    # A user's default filters would hide our jobs.
    *("SQUEUE_", "SCANCEL_"),
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_PASSING_REFUSAL = re.compile(
    r"MaxSubmit|GrpSubmit|MaxJobs|maximum number of jobs|would exceed|threshold reached"
    r"|jobs are allowed|timed out|temporar|try again|unable to contact|cannot connect",
    re.IGNORECASE,
)


class JobId(NamedTuple):
    number: str
    cluster: str | None = None
    """Another SLURM cluster. On this one, the same number is somebody else's job."""

    def __str__(self) -> str:
        return f"{self.number} on cluster {self.cluster}" if self.cluster else self.number


class JobState(NamedTuple):
    text: str
    ended: bool
    """Also true of a job that the system holds after a failed start."""


_GONE = JobState("no longer in the queue", ended=True)


class JobRefusedError(TvcoxError):
    """The batch system did not take a job."""

    @property
    def may_pass(self) -> bool:
        """Whether it blames a limit on the number of jobs, or a queue that is busy."""
        return bool(_PASSING_REFUSAL.search(str(self)))


class BatchSystem:
    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    id_lines: ClassVar[tuple[str, ...]]
    """Patterns for the whole line that holds a new job's id, the most telling first."""
    walltime_directive: ClassVar[str]

    def __init__(self, script_on_stdin: bool = False) -> None:
        self._script_on_stdin = script_on_stdin

    def submit(self, script: str, logs: Path) -> JobId | None:
        """None means that the job was taken, but that the answer leaves its id in doubt."""
        done = self._hand_over(script, logs)
        if done.returncode:
            raise self._refusal(done)
        if (job := self._read_id(done.stdout, script)) is None:
            _log.warning("No job id in the answer of %s: %r", self.submit_command, done.stdout)
        return job

    def rehearse(self, script: str, logs: Path) -> None:
        """Raises if the system would refuse the script. Not every system can tell."""

    def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        """Leaves out the jobs of which the system says nothing clear."""
        raise NotImplementedError

    def cancel(self, jobs: Sequence[JobId]) -> None:
        for cluster, numbers in _by_cluster(jobs).items():
            _ask(self.cancel_command, *_on_cluster(cluster), *numbers)

    def walltime_seconds(self, script: str) -> int | None:
        found = _directives(self.walltime_directive, script)
        return self._seconds(found[-1]) if found else None

    def _seconds(self, walltime: str) -> int:
        """Reads [[hours:]minutes:]seconds."""
        parts = reversed(walltime.split(":"))
        return sum(int(part or 0) * 60**place for place, part in enumerate(parts))

    def _submit_flags(self, script: str, logs: Path) -> list[str]:
        return []

    def _hand_over(self, script: str, logs: Path, *flags: str) -> subprocess.CompletedProcess[str]:
        logs.mkdir(parents=True, exist_ok=True)
        command = [self.submit_command, *flags, *self._submit_flags(script, logs)]
        with tempfile.NamedTemporaryFile("w", suffix=".sh", encoding="utf-8") as file:
            file.write(script)
            file.flush()
            try:
                if self._script_on_stdin:
                    return _run(command, _SUBMIT_SECONDS, folder=logs, text=script)
                return _run([*command, file.name], _SUBMIT_SECONDS, folder=logs)
            except FileNotFoundError:
                raise TvcoxError(
                    f"Cannot find {command[0]}. Run this on a node that can submit jobs, or use "
                    "--workers N for a cluster on this machine."
                ) from None
            except subprocess.TimeoutExpired:
                raise JobRefusedError(f"{command[0]} timed out. Is the queue up?") from None

    def _refusal(self, done: subprocess.CompletedProcess[str]) -> JobRefusedError:
        answer = f"{done.stdout.strip()}\n{done.stderr.strip()}".strip()
        return JobRefusedError(f"{self.submit_command} refused the job: {answer}")

    def _read_id(self, answer: str, script: str) -> JobId | None:
        lines = [line.strip() for line in _COLOUR.sub("", answer).splitlines()]
        for pattern in self.id_lines:
            matches = (re.fullmatch(pattern, line, re.ASCII) for line in lines)
            if found := {JobId(*match.groups()) for match in matches if match}:
                return found.pop() if len(found) == 1 else None
        return None


class Slurm(BatchSystem):
    submit_command, cancel_command = "sbatch", "scancel"
    # We do not ask for --parsable, whose bare number a banner could imitate. A site may.
    id_lines = (
        r"Submitted (?:batch job )?(\d+)(?: on cluster ([\w.-]+))?",
        r"(\d+)(?:;([\w.-]+))?",
    )
    walltime_directive = r"^#SBATCH.*\s(?:-t\s*|--time[=\s]\s*)((?:\d+-)?[\d:]+)"
    _CLUSTERS_DIRECTIVE = r"^#SBATCH.*\s(?:-M\s*|--clusters?[=\s]\s*)(\S+)"
    _ENDED = re.compile(
        r"BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|TIMEOUT"
        r"|.*launch.failed.requeued.held"
    )

    def rehearse(self, script: str, logs: Path) -> None:
        done = self._hand_over(script, logs, "--test-only")
        if done.returncode and not (refusal := self._refusal(done)).may_pass:
            raise refusal
        # A site's wrapper may drop the flag. A bare number is then too weak a sign of our job.
        queued = re.search(f"^{self.id_lines[0]}$", done.stdout, re.MULTILINE)
        if queued and (job := self._read_id(done.stdout, script)):
            self.cancel([job])

    def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        states = {}
        for cluster, numbers in _by_cluster(jobs).items():
            flags = ["--noheader", "--format=%i %T %r", *_on_cluster(cluster)]
            done = _ask("squeue", *flags, "--jobs", ",".join(numbers))
            if done.returncode and "Invalid job id" not in done.stderr:
                continue
            rows = _rows(done.stdout)
            for number in numbers:
                text = " ".join(rows.get(number, ())).removesuffix(" None")
                listed = JobState(text, ended=bool(self._ENDED.match(text)))
                states[JobId(number, cluster)] = listed if number in rows else _GONE
        return states

    def _seconds(self, walltime: str) -> int:
        """Reads minutes[:seconds], hours:minutes:seconds and days-hours[:minutes[:seconds]]."""
        days, _, clock = walltime.rpartition("-")
        colons = 2 if days else 1
        clock += ":0" * max(0, colons - clock.count(":"))
        return int(days or 0) * 24 * 3600 + super()._seconds(clock)

    def _submit_flags(self, script: str, logs: Path) -> list[str]:
        if "%" not in str(logs):
            return []
        # SLURM expands patterns in the folder too.
        stem = f"{str(logs).replace('%', '%%')}/%x-%j"
        return [f"--output={stem}.out", f"--error={stem}.err"]

    def _read_id(self, answer: str, script: str) -> JobId | None:
        job = super()._read_id(answer, script)
        asked = _directives(self._CLUSTERS_DIRECTIVE, script)
        if job is None or job.cluster or not asked:
            return job
        # The script chose a cluster, and a wrapper has dropped its name from the answer.
        cluster = os.environ.get("SBATCH_CLUSTERS") or asked[-1].strip("\"'")
        return None if "," in cluster or cluster == "all" else job._replace(cluster=cluster)


class Pbs(BatchSystem):
    submit_command, cancel_command = "qsub", "qdel"
    id_lines = (r"(\d+\.[A-Za-z][\w.-]*)", r"(\d+)")  # The server's name is part of the id.
    walltime_directive = r"^#PBS.*\bwalltime=([\d:]+)"

    def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        done = _ask("qstat", *(job.number for job in jobs))
        # The table cuts the server's name short, so only the number before it is compared.
        rows = {name.split(".")[0]: row for name, row in _rows(done.stdout).items()}
        gone = re.findall(r"Unknown Job Id(?: Error)? (\d+)", done.stderr)
        gone += re.findall(r"\b(\d+)\S* Job has finished", done.stderr)
        states = {}
        for job in jobs:
            number = job.number.split(".")[0]
            if number in gone:
                states[job] = _GONE
            elif len(row := rows.get(number, [])) >= 2:
                states[job] = JobState(row[-2], ended=row[-2] in ("C", "F"))
        return states


class Lsf(BatchSystem):
    submit_command, cancel_command = "bsub", "bkill"
    id_lines = (r"Job <(\d+)> is submitted\b.*",)
    walltime_directive = r"^#BSUB.*\s-W\s*([\d:]+)"

    def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        done = _ask("bjobs", *(job.number for job in jobs))
        rows, states = _rows(done.stdout), {}
        for job in jobs:
            if f"Job <{job.number}> is not found" in done.stderr + done.stdout:
                states[job] = _GONE
            elif len(row := rows.get(job.number, [])) >= 2:
                states[job] = JobState(row[1], ended=row[1] in ("DONE", "EXIT"))
        return states

    def _seconds(self, walltime: str) -> int:
        """Reads [hours:]minutes."""
        return 60 * super()._seconds(walltime)


class GridEngine(BatchSystem):
    submit_command, cancel_command = "qsub", "qdel"
    id_lines = (r"Your job (\d+) \(.*\) has been submitted\.?", r"(\d+)")
    walltime_directive = r"^#\$.*\bh_rt=([\d:]+)"

    def states(self, jobs: Sequence[JobId]) -> dict[JobId, JobState]:
        done = _ask("qstat", "-u", getpass.getuser())
        if done.returncode:
            return {}
        rows, states = _rows(done.stdout), {}
        for job in jobs:
            if job.number not in rows:
                states[job] = _GONE
            elif len(row := rows[job.number]) >= 4:
                states[job] = JobState(row[3], ended=row[3].startswith("E"))
        return states


BATCH_SYSTEMS = {"slurm": Slurm, "pbs": Pbs, "lsf": Lsf, "sge": GridEngine}


def _directives(pattern: str, script: str) -> list[str]:
    """Only those before the first command count."""
    header = takewhile(lambda line: line.strip()[:1] in ("", "#"), script.splitlines())
    return [value for line in header for value in re.findall(pattern, line)]


def _by_cluster(jobs: Sequence[JobId]) -> dict[str | None, list[str]]:
    numbers = defaultdict(list)
    for job in jobs:
        numbers[job.cluster].append(job.number)
    return numbers


def _on_cluster(cluster: str | None) -> list[str]:
    return ["-M", cluster] if cluster else []


def _rows(table: str) -> dict[str, list[str]]:
    """The words of each line, under its first word."""
    return {words[0]: words[1:] for words in map(str.split, table.splitlines()) if words}


def _run(
    command: Sequence[str], seconds: float, folder: Path | None = None, text: str = ""
) -> subprocess.CompletedProcess[str]:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_WITHHELD_VARIABLES)}
    if folder:
        environment["PWD"] = str(folder)
    return subprocess.run(
        command, input=text, cwd=folder, env=environment, timeout=seconds,
        capture_output=True, text=True, errors="replace",
        start_new_session=True,  # Out of the reach of Ctrl-C.
    )  # fmt: skip


def _ask(*command: str) -> subprocess.CompletedProcess[str]:
    """For a command whose failure must not end a run."""
    try:
        done = _run(command, _ANSWER_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        done = subprocess.CompletedProcess(command, 1, "", str(error))
    if done.returncode:
        _log.info("%s failed: %s", shlex.join(command), done.stderr.strip())
    return done
