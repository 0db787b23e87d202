"""Keeps a run's worker jobs in a batch queue.

dask-jobqueue writes the job scripts, but its cluster classes do not manage the jobs. With a
stand-in for the queue, SLURMCluster 0.9 failed in these ways, under `adapt` where that bears on it:

- It takes the first digits that sbatch prints for the id. After the banner "This is cluster3" it
  cancels job 3, and leaves its own.
- It cancels a job that went to another cluster (-M) by its number on this cluster.
- After one refusal, as under a submit limit, it does not ask again.
- It never asks the queue, so it waits for ever for a job that died before it connected.
- It queues a replacement only 15 s after a worker has retired, so each costs a whole queue wait.
- It does not quote the paths of logs and keys, so a space in the study's path breaks every job.

Mending the first five would replace all that those classes do with jobs.
"""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...data_schema.errors import TvcoxError, counted
from .batch_systems import BatchSystem, JobId, JobRefusedError
from .settings import STOP_SIGNALS
from .supply import WorkerSupply

_log = logging.getLogger("tvcox.queue")

_RESTART_GRACE_SECONDS = 5  # Within it, a job's own nanny may bring a dead worker back.
_FIRST_ASK_SECONDS, _LAST_ASK_SECONDS = 5, 60  # Sites object to being asked often.
_LONGEST_PAUSE_SECONDS = 300  # Pauses after refusals double from 1 s up to this.
_TRIES_OF_A_BAD_SCRIPT = 3
"""For a script that the queue has never taken, and refuses for no passing reason."""
_MOST_REFUSALS = 12
"""In a row. The run then makes do with the jobs that it has, until one of them ends."""
_SPARE_STARTS = 3
"""Jobs that may end unconnected in a row, beyond a whole set, which one bad node can swallow."""
_SPARE_LOSSES = 10
"""Connected jobs that one pass may lose, beyond two whole sets."""


@dataclass
class _Job:
    name: str
    id: JobId | None
    queued_at: float
    state: str = ""
    connected_at: float | None = None
    seen_at: float = 0.0
    retiring: bool = False

    def __str__(self) -> str:
        return f"Job {self.id or 'of unknown id'} ({self.name})"


class WorkerJobs(WorkerSupply):
    """Keeps `wanted` jobs queued or working, not counting those that are about to retire."""

    def __init__(
        self,
        system: BatchSystem,
        script_for: Callable[[str], str],
        *,
        wanted: int,
        life_seconds: float | None,
        logs: Path,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`script_for` is given a job's name, with which the names of its workers must start."""
        self._system, self._script_for, self._wanted = system, script_for, wanted
        self._life_seconds, self._logs, self._clock = life_seconds, logs, clock
        self._jobs: list[_Job] = []
        self._attempts = self._accepted = 0
        self._refusals: list[JobRefusedError] = []
        self._failed_starts = self._losses = 0
        self._submit_at = self._ask_at = clock()

    def tend(self, worker_names: list[str]) -> None:
        self._note_workers({name.split("-")[0] for name in worker_names})
        self._ask_after_waiting_jobs()
        self._note_retirements()
        self._give_up_if_hopeless()
        while self._should_submit():
            self._submit()

    def pass_finished(self) -> None:
        self._losses = 0

    def obstacles(self) -> list[str]:
        states = [f"{job} is {job.state}." for job in self._waiting() if job.state]
        return states[:3] + [str(refusal) for refusal in self._refusals[-1:]]

    def close(self) -> None:
        with _interrupts_deferred():
            for job in self._jobs:
                _log.info("%s is no longer needed.", job)
            self._drop(self._jobs)

    def _waiting(self) -> list[_Job]:
        return [job for job in self._jobs if job.connected_at is None]

    def _note_workers(self, present: set[str]) -> None:
        now = self._clock()
        for job in list(self._jobs):
            if job.name in present:
                job.seen_at = now
                if job.connected_at is None:
                    job.connected_at, self._failed_starts = now, 0
                    _log.info(
                        "%s connected after a queue wait of %.0f s.", job, now - job.queued_at
                    )
            elif job.connected_at is not None and now - job.seen_at > _RESTART_GRACE_SECONDS:
                _log.info("%s %s.", job, "has retired" if job.retiring else "has lost its workers")
                self._losses += 1
                self._drop([job])
                self._try_afresh()

    def _ask_after_waiting_jobs(self) -> None:
        now = self._clock()
        waiting = {job.id: job for job in self._waiting() if job.id}
        if not waiting or now < self._ask_at:
            return
        ended = []
        for job_id, state in self._system.states(list(waiting)).items():
            job = waiting[job_id]
            if state.ended:
                _log.warning("%s ended before its workers connected: %s.", job, state.text)
                ended.append(job)
            elif state.text != job.state:
                _log.info("%s is %s after %.0f s.", job, state.text, now - job.queued_at)
                job.state = state.text
        self._failed_starts += len(ended)
        self._drop(ended)
        # Most failures come early, so the longer the newest job has waited, the less we ask.
        waited = now - max(job.queued_at for job in waiting.values())
        self._ask_at = self._clock() + min(max(waited / 2, _FIRST_ASK_SECONDS), _LAST_ASK_SECONDS)

    def _note_retirements(self) -> None:
        """A replacement gets twice the queue wait that the job had, within a tenth and a half of
        the job's life."""
        if not (life := self._life_seconds):
            return
        for job in self._jobs:
            if job.connected_at is None or job.retiring:
                continue
            notice = min(max(2 * (job.connected_at - job.queued_at), life / 10), life / 2)
            if (left := job.connected_at + life - self._clock()) <= notice:
                _log.info("%s retires in about %.0f s, so it is replaced.", job, max(left, 0))
                job.retiring = True
                self._try_afresh()

    def _try_afresh(self) -> None:
        """A job that worked is going, so its replacement gets a full count of tries."""
        self._refusals, self._failed_starts, self._submit_at = [], 0, self._clock()

    def _starts_keep_failing(self) -> bool:
        return self._failed_starts >= self._wanted + _SPARE_STARTS

    def _give_up_if_hopeless(self) -> None:
        if self._losses > 2 * self._wanted + _SPARE_LOSSES:
            raise TvcoxError(
                f"{self._losses} worker jobs came and went without finishing one pass. Give them "
                f"more memory or a longer lifetime. See the job logs in {self._logs}."
            )
        if not self._jobs and self._starts_keep_failing():
            raise TvcoxError(
                f"Each of {counted(self._failed_starts, 'job')} in a row ended before its workers "
                f"connected. See the job logs in {self._logs}; the nodes may need another "
                "'interface' or 'python'. If there are no logs, the nodes cannot see that folder."
            )
        lasting = [refusal for refusal in self._refusals if not refusal.may_pass]
        if not self._accepted and len(lasting) >= _TRIES_OF_A_BAD_SCRIPT:
            raise lasting[-1]

    def _should_submit(self) -> bool:
        """With no job at all, refusals go on until the run's limit on waiting for a worker."""
        return (
            sum(not job.retiring for job in self._jobs) < self._wanted
            and len(self._jobs) < 2 * self._wanted  # Even if jobs outlive what their script says.
            and not self._starts_keep_failing()
            and not (self._jobs and len(self._refusals) >= _MOST_REFUSALS)
            and self._clock() >= self._submit_at
        )

    def _submit(self) -> None:
        # Never a name twice: a submission that timed out may have queued its job after all.
        name = f"job{self._attempts}"
        self._attempts += 1
        script = self._script_for(name)
        try:
            with _interrupts_deferred():  # A job whose id is not recorded could not be cancelled.
                job = _Job(name, self._system.submit(script, self._logs), self._clock())
                self._jobs.append(job)
        except JobRefusedError as refusal:
            pause = min(2 ** len(self._refusals), _LONGEST_PAUSE_SECONDS)
            self._refusals.append(refusal)
            self._submit_at = self._clock() + pause
            _log.warning("With %d of %d jobs queued, %s", len(self._jobs), self._wanted, refusal)
            return
        self._accepted += 1
        purpose = " as a replacement" if self._accepted > self._wanted else ""
        _log.info("%s was submitted%s.", job, purpose)
        self._refusals = []
        self._ask_at = self._clock() + _FIRST_ASK_SECONDS

    def _drop(self, jobs: Sequence[_Job]) -> None:
        """Even a job that seems to have ended is cancelled, since the system may hold or rerun it.
        One of unknown id ends by itself, once its workers find no scheduler."""
        self._system.cancel([job.id for job in jobs if job.id])
        self._jobs = [job for job in self._jobs if job not in jobs]


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    before = {
        stop: signal.signal(stop, lambda number, _: caught.append(number)) for stop in STOP_SIGNALS
    }
    try:
        yield
    finally:
        for stop, handler in before.items():
            signal.signal(stop, handler)
        for number in caught[:1]:
            signal.raise_signal(number)
