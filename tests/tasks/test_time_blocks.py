"""A center that is cut into blocks of time gives the answers that it gives whole."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from support import assert_same_fit, cut_small, fit, simulated

from tvcox import InputError
from tvcox.pipeline.assembly import linearity
from tvcox.pipeline.execution import placement
from tvcox.pipeline.execution.executor import InProcess
from tvcox.pipeline.passes import Passes
from tvcox.tasks import columns, cutting, exchange, risk_sets

TABLES = ("coefficients", "tests", "baseline", "centers", "at_risk", "effects")


@pytest.fixture
def parts_seen(monkeypatch):
    """The parts of every round of tasks."""
    seen, run_round = [], Passes._round

    def record(self, task, visits, *more):
        seen.append([visit.part for visit in visits])
        return run_round(self, task, visits, *more)

    monkeypatch.setattr(Passes, "_round", record)
    return seen


def awkward(rows=5000):
    """One large center beside two small ones, with half its rows in one tie at the end."""
    random, frame = np.random.default_rng(0), simulated(rows, 1, 2)
    time = np.minimum(np.ceil(frame.time * 50) / 50, 0.8)
    return frame.assign(
        center=random.choice(["large", "b", "c"], rows, p=[0.9, 0.05, 0.05]),
        time=time,
        event=frame.event * (frame.time < 0.85),
        start=random.choice([0, 0.2, np.nan], rows, p=[0.4, 0.3, 0.3]),
        flag=random.integers(0, 2, rows),
        w=random.integers(1, 4, rows),
        o=random.normal(0, 0.3, rows),
        id=random.integers(0, rows // 3, rows),
        hospital=random.integers(0, 8, rows),
    ).assign(start=lambda f: f.start.where(f.start < f.time, f.time * random.random(rows)))


def assert_same_answers(first, second, patients):
    assert_same_fit(first, second, 1e-8)
    for name in TABLES:
        tables = first._fitted[1].tables[name], second._fitted[1].tables[name]
        pd.testing.assert_frame_equal(*tables, rtol=1e-7, atol=1e-9)
    times = [0.1, 0.5, 0.8]
    pd.testing.assert_frame_equal(
        *(model.predict_survival(patients, times) for model in (first, second)), rtol=1e-8
    )
    assert first.warnings_ == second.warnings_


@pytest.mark.parametrize(
    "options",
    [
        {"ties": "efron", "entry": "start", "weights": "w", "offset": "o", "id": "id"},
        {"entry": "start", "weights": "w", "weight_kind": "sampling", "smooth": "select"},
        {"weights": "w", "id": "hospital"},
        {"basis": "cv", "degree": 0, "folds": 2, "entry": "start"},
    ],
)
@pytest.mark.notices("nothing_calibrated", "overlapping_intervals")
def test_a_fit_does_not_depend_on_the_blocks(monkeypatch, parts_seen, options):
    frame, options = awkward(), options | {"covariates": ["x1", "x2", "flag"]}
    whole = fit(frame, **options)
    patients = frame.head(60)
    expected = whole.predict_survival(patients, [0.1, 0.5, 0.8])
    assert not any(part.block for parts in parts_seen for part in parts)
    cut_small(monkeypatch)
    cut = fit(frame, **options)
    assert max(sum(bool(part.block) for part in parts) for parts in parts_seen) > 5
    assert_same_answers(cut, whole, patients)
    found = cut.predict_survival(patients, [0.1, 0.5, 0.8])
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)
    if "basis" in options:
        pd.testing.assert_frame_equal(
            cut.cross_validation_,
            whole.cross_validation_,
            rtol=1e-10,
        )


@pytest.mark.parametrize("entry", [None, "start"])
def test_no_block_holds_much_more_than_its_share_of_rows(monkeypatch, entry):
    """Neither the tie at the end nor the rows that all enter at one time may gather in one."""
    sizes, build = [], risk_sets.RiskSets.__init__

    def measure(self, *arguments):
        build(self, *arguments)
        sizes.append(len(self.last))

    cut_small(monkeypatch)
    monkeypatch.setattr(risk_sets.RiskSets, "__init__", measure)
    fit(awkward(), entry=entry, covariates=["x1"], basis=1)
    assert max(sizes) <= 2 * 800


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_what_one_round_leaves_for_the_next_need_not_be_kept(monkeypatch, ties):
    cut_small(monkeypatch)
    options = {"entry": "start", "covariates": ["x1", "x2"], "ties": ties}
    kept = fit(awkward(), **options)
    monkeypatch.setattr(exchange.CACHE, "get", lambda _context, _key, make, *_, **__: make())
    assert_same_fit(fit(awkward(), **options), kept, 0)


def test_each_task_gets_early_and_late_blocks(monkeypatch, parts_seen):
    cut_small(monkeypatch)
    fit(simulated(16_000, 1))
    blocks, executor = parts_seen[-1], InProcess(2, 0)
    places = [np.mean([blocks.index(part) for part in own]) for own in executor.share_out(blocks)]
    executor.close()
    assert len(blocks) > 8 and abs(places[0] - places[1]) < 1


@pytest.mark.notices("unsupported")
def test_knots_and_ranges_are_found_block_by_block(monkeypatch):
    def look(parts, *arguments):
        seen.extend(part.block for part in parts)
        return count_up_to(parts, *arguments)

    frame, seen, count_up_to = simulated(5000, 1), [], columns.count_up_to
    cut_small(monkeypatch)
    monkeypatch.setattr(columns, "count_up_to", look)
    knots = fit(frame, formula="ns(x1, 3) + x2")._fitted[1].design.knots
    np.testing.assert_allclose(*knots.values(), np.quantile(frame.x1, np.linspace(0, 1, 4)))
    assert len(seen) > 2 and all(seen)
    with pytest.raises(InputError, match=f"negative in {(frame.x1 < 0).sum():,} rows"):
        fit(frame, formula="sqrt(x1)")


def test_a_column_that_is_constant_in_a_cut_center_is_refused(monkeypatch):
    cut_small(monkeypatch)
    frame = awkward().assign(level=lambda f: f.center.map({"large": 0.1, "b": 0.7, "c": 1e3}))
    with pytest.raises(ValueError, match="'level' is constant within every center"):
        fit(frame, covariates=["x1", "level"])


@pytest.mark.slow
@pytest.mark.notices("overlapping_intervals")
def test_one_center_runs_on_every_worker_and_outlives_one(monkeypatch, tmp_path):
    frame = awkward(120_000).assign(center="only")
    options = {"ties": "efron", "entry": "start", "id": "id", "covariates": ["x1", "x2"]}
    with monkeypatch.context() as patch:
        patch.setattr(cutting, "_WHOLE_BLOCKS", 100)
        whole = fit(frame, **options)
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        killed, run_round = [], Passes._round

        def kill_a_worker(self, task, visits, *more):
            if task.__name__ == "span_hazards" and not killed:
                assert len(self.executor.share_out(visits)) == 2
                killed.append(min(client.run(os.getpid).values()))
                os.kill(killed[0], signal.SIGKILL)
            return run_round(self, task, visits, *more)

        monkeypatch.setattr(Passes, "_round", kill_a_worker)
        cut = fit(frame, client=client, **options)
        assert killed
        assert_same_answers(cut, whole, frame.head(20))


def test_a_sample_of_columns_is_the_same_however_the_rows_are_shared_out(monkeypatch):
    frame, samples, score_tests = simulated(5000, 1, 2), [], linearity._score_tests

    def record(shown, knots):
        samples.append(knots)
        return score_tests(shown, knots)

    monkeypatch.setattr("tvcox.pipeline.columns._SAMPLE_ROWS", 100)
    monkeypatch.setattr(linearity, "_score_tests", record)
    fit(frame)
    cut_small(monkeypatch)
    for threads in (1, 3):
        monkeypatch.setattr(placement, "start_threads", lambda *_, n=threads: InProcess(n, 2**26))
        fit(frame)
    assert samples[0] == samples[1] == samples[2]
