"""Keeping jobs in a simulated queue, whose hours pass on a clock of its own."""

from dataclasses import dataclass
from pathlib import Path

import pytest

from tvcox import TvcoxError
from tvcox.pipeline.execution.batch_queue import WorkerJobs
from tvcox.pipeline.execution.batch_systems import JobId, JobRefusedError, JobState

HOUR = 3600


@dataclass
class Job:
    name: str
    start: float
    end: float


class Queue:
    """Jobs wait, then work for `life` seconds, except those that `dies_at_once` picks by number."""

    def __init__(self, wanted, wait=0, life=HOUR, told_life=HOUR, limit=99, **faults):
        self.wait, self.life, self.limit = wait, life, limit
        self.dies_at_once = faults.get("dies_at_once", lambda number: False)
        self.complaint = faults.get("complaint", "QOSMaxSubmitJobPerUserLimit")
        self.hides_ids = faults.get("hides_ids", False)
        self.now, self.jobs, self.cancelled, self.refused, self.asked = 0, {}, [], 0, 0
        self.keeper = WorkerJobs(
            self, str, wanted=wanted, life_seconds=told_life, logs=Path(), clock=lambda: self.now
        )

    def alive(self):
        return [job for job in self.jobs.values() if self.now < job.end]

    def submit(self, script, logs):
        if len(self.alive()) >= self.limit:
            self.refused += 1
            raise JobRefusedError(self.complaint)
        number, start = len(self.jobs), self.now + self.wait
        end = start if self.dies_at_once(number) else start + self.life
        self.jobs[JobId(str(number))] = Job(script, start, end)
        return None if self.hides_ids else JobId(str(number))

    def states(self, ids):
        self.asked += 1
        return {id: JobState("PENDING Priority", self.now >= self.jobs[id].end) for id in ids}

    def cancel(self, ids):
        self.cancelled += ids
        for id in ids:
            self.jobs[id].end = min(self.jobs[id].end, self.now)

    def run(self, seconds, progress=True):
        """Returns the number of working jobs in each second."""
        working = []
        for _ in range(seconds):
            self.now += 1
            names = [f"{job.name}-0" for job in self.alive() if job.start <= self.now]
            self.keeper.tend(names)
            if names and progress:
                self.keeper.pass_finished()
            working.append(len(names))
        return working


@pytest.mark.parametrize("wait", [10, 1200])
def test_replacements_arrive_before_workers_retire(wait, caplog):
    caplog.set_level("INFO", "tvcox")
    queue = Queue(wanted=3, wait=wait)
    working = queue.run(5 * HOUR)[wait:]
    assert min(working) == 3
    assert sum(working) < 1.25 * 3 * len(working)
    assert f"Job 0 (job0) connected after a queue wait of {wait} s." in caplog.text
    assert "Job 3 (job3) was submitted as a replacement." in caplog.text
    queue.keeper.close()
    assert not queue.alive()
    assert sorted(queue.cancelled) == sorted(queue.jobs)


def test_jobs_that_outlive_their_script_do_not_pile_up():
    assert max(Queue(wanted=2, life=9 * HOUR).run(5 * HOUR)) == 4


def test_a_lost_job_is_replaced():
    queue = Queue(wanted=1, life=100)
    assert sum(queue.run(HOUR)) > 0.9 * HOUR


def test_a_submit_limit_slows_the_run_and_does_not_end_it():
    queue = Queue(wanted=4, limit=1, life=9 * HOUR, told_life=None)
    assert set(queue.run(3 * HOUR)[1:]) == {1}
    assert queue.refused == 12
    queue = Queue(wanted=4, limit=1)
    assert sum(queue.run(3 * HOUR)) > 0.99 * 3 * HOUR


def test_a_full_queue_is_tried_until_it_has_room():
    queue = Queue(wanted=2, limit=0)
    queue.run(HOUR)
    assert queue.keeper.obstacles() == ["QOSMaxSubmitJobPerUserLimit"]
    assert queue.refused < 25
    queue.limit = 2
    assert queue.run(310)[-1] == 2


def test_a_bad_script_is_given_up_in_seconds():
    queue = Queue(wanted=5, limit=0, complaint="Invalid account")
    with pytest.raises(TvcoxError, match="Invalid account"):
        queue.run(10)
    assert queue.refused == 3


def test_jobs_that_a_bad_node_swallows_are_replaced():
    assert Queue(wanted=4, dies_at_once=lambda number: number < 6).run(60)[-1] == 4


def test_jobs_that_never_connect_are_not_replaced_for_ever():
    queue = Queue(wanted=2, dies_at_once=lambda number: True)
    with pytest.raises(TvcoxError, match="6 jobs in a row ended before its workers connected"):
        queue.run(60)
    queue = Queue(wanted=2, life=9 * HOUR, told_life=None, dies_at_once=lambda number: number > 0)
    assert queue.run(HOUR)[-1] == 1
    assert len(queue.jobs) == 6


def test_jobs_that_finish_nothing_are_not_replaced_for_ever():
    with pytest.raises(TvcoxError, match="13 worker jobs came and went"):
        Queue(wanted=1, life=20).run(HOUR, progress=False)


def test_a_long_wait_is_explained_and_the_queue_is_left_in_peace():
    queue = Queue(wanted=1, wait=2 * HOUR)
    queue.run(HOUR)
    assert queue.keeper.obstacles() == ["Job 0 (job0) is PENDING Priority."]
    assert queue.asked < 70


def test_a_job_of_unknown_id_works_and_is_never_cancelled():
    queue = Queue(wanted=2, wait=30, hides_ids=True)
    assert queue.run(100)[-1] == 2
    queue.keeper.close()
    assert (len(queue.jobs), queue.cancelled) == (2, [])
