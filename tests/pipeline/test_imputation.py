"""Stacked imputed data, against mitools and against fitting each set by itself."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_support import killed, partition_of, written
from support import FLAGS, REFERENCE, ROLES, assert_same_fit, fit, simulated, summary, table

from tvcox import InputError, load
from tvcox.data_schema.designing import choose_design
from tvcox.data_schema.errors import DamagedPartitionError
from tvcox.data_schema.partition import Partition
from tvcox.data_schema.study_file import build_spec
from tvcox.pipeline.assembly.pooling import Pool
from tvcox.pipeline.cohort import Cohort
from tvcox.pipeline.execution.resources import Resources
from tvcox.pipeline.results import read_manifest
from tvcox.tasks import cutting
from tvcox.tasks.context import Context, open_partition
from tvcox.tasks.ingest import build

pytestmark = pytest.mark.notices("few_imputations", "unsupported", "use_score_test")

R = json.loads((REFERENCE / "formulas" / "answers.json").read_text())["imputed"]
LUNG = pd.read_csv(REFERENCE / "formulas" / "lung-imputed.csv")
MODEL = {"formula": "ecog + calories + loss + const(age)", "basis": 4}
STACKED = ["--imputation", "m", "--basis", 4, "--tol", 1e-12]


def stacked(sets=3, noise=0.5, **options):
    """A third of x1 differs between the sets, which are shuffled together."""
    frame, random = simulated(**options), np.random.default_rng(0)
    is_imputed = frame.index % 3 == 0
    copies = [
        frame.assign(m=m, x1=frame.x1 + is_imputed * noise * random.normal(size=len(frame)))
        for m in range(1, sets + 1)
    ]
    return pd.concat(copies).sample(frac=1, random_state=0).reset_index(drop=True)


def assert_as_mitools(found, r):
    assert (np.abs(found.estimate - r["estimate"]) <= 1e-4 * found.se).all()
    np.testing.assert_allclose(found.se, r["se"], rtol=1e-4)
    np.testing.assert_allclose(found.fmi, r["fmi"], rtol=1e-3)


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.notices("few_whole_values", "not_estimable", "rows_left_out")
def test_pooling_matches_mitools(workers):
    model = fit(LUNG, imputation=".imp", workers=workers, **MODEL)
    assert_as_mitools(model.coefficients_, R["coefficients"])
    sides = {"calories": 1.2, "loss": 0}, {"calories": 0.6, "loss": 15}
    contrasts = pd.concat(
        [model.contrast(*sides, times=[100, 300]), model.contrast(*sides, periods=[0, 200, 900])]
    )
    assert_as_mitools(contrasts, R["contrast"])
    np.testing.assert_allclose(contrasts.lower, R["contrast"]["lower"], atol=1e-5)
    tests = pd.DataFrame(R["tests"]).merge(model.tests_, on=["term", "test"])
    assert len(tests) == len(R["tests"])
    np.testing.assert_allclose(tests.statistic_y, tests.statistic_x, rtol=1e-4)
    np.testing.assert_allclose(tests.p_value_y, tests.p_value_x, rtol=1e-4)


def test_counts_are_those_of_one_set(cli):
    frame = LUNG.rename(columns={".imp": "_Imputation_"})
    Path("a.toml").write_text("imputation = '_imputation_'\n[[filter]]\ncolumn = 'time'\nmin = 20")
    cli("fit", written(frame), *FLAGS, "--config", "a.toml", "--out", "s")
    original, stored = frame.query("_Imputation_ == 0"), summary("s")
    kept = original.query("time >= 20")
    assert (stored["n_rows"], stored["n_events"], stored["imputations"]) == (
        len(kept),
        kept.event.sum(),
        5,
    )
    assert list(stored["rows_excluded"].values()) == [
        0,
        len(original),
        4 * len(original),
        len(original) - len(kept),
    ]
    assert load("s").terms_ == ["age", "ecog", "calories", "loss"]
    assert table("s", "centers").rows.sum() == table("s", "at_risk").at_risk[0] == len(kept)
    assert stored["smooth"] == "select" and table("s", "constancy").fmi.between(0, 1).all()
    assert "5 imputed sets" in Path("s/results/report.html").read_text("utf-8")
    assert "5 imputed sets" in cli("check", "data.csv", *FLAGS, "--config", "a.toml").out


@pytest.mark.parametrize(
    "options", [{}, {"smooth": "select"}, {"id": "id", "formula": "ns(x1, 2) + x2"}]
)
def test_sets_that_agree_give_the_fit_of_one(options):
    options = {"covariates": None if "formula" in options else "x1,x2"} | options
    frame = stacked(noise=0).assign(id=lambda f: f.time)
    pooled, single = fit(frame, imputation="m", **options), fit(frame.query("m == 1"), **options)
    for got, expected in [
        (pooled.curves(), single.curves()),
        (pooled.constancy_, single.constancy_),
        (pooled.baseline_, single.baseline_),
    ]:
        pd.testing.assert_frame_equal(got[list(expected)], expected, rtol=1e-4, atol=1e-6)
    assert pooled.curves().fmi.max() < 1e-6


@pytest.mark.parametrize("cores", [1, 16])
def test_sets_are_taken_apart_alike_in_many_loads(monkeypatch, cores):
    frame = stacked().assign(time=lambda f: np.ceil(f.time * 20) / 20)
    whole = fit(frame, imputation="m", ties="efron")
    monkeypatch.setattr(Resources, "of", lambda spec: Resources(cores, 2**33, None))
    monkeypatch.setattr(build.Storage, "block_rows", 100)
    monkeypatch.setattr(build, "LOAD_BYTES", 10_000)
    assert_same_fit(fit(frame, imputation="m", ties="efron"), whole)
    with pytest.raises(InputError, match=f"rows in center '{frame.center[5]}'"):
        fit(frame.drop(index=5), imputation="m")


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.notices("heavy_ties")
def test_sets_stored_as_changes_give_the_mean_of_their_own_fits(cli, monkeypatch, workers):
    monkeypatch.setattr(cutting, "BLOCK_TILES", 1)
    frame = stacked(rows=30_000, centers=1, covariates=9).sort_values(["m", "x2"])
    frame["time"] = np.ceil(frame.time * 20) / 20
    frame.to_parquet("a.parquet")
    cli("fit", "a.parquet", *FLAGS, *STACKED, "--out", "s", "--workers", workers)
    alone = [fit(one.drop(columns="m"), basis=4).coefficients_ for _, one in frame.groupby("m")]
    mean = np.mean([one.estimate for one in alone], axis=0)
    np.testing.assert_allclose(load("s").coefficients_.estimate, mean, atol=1e-6)
    first, *later = sorted(Path("s/partitions").iterdir(), key=lambda path: -path.stat().st_size)
    assert all(Partition(path).base == first for path in later)


def test_a_later_set_is_not_read_from_a_damaged_first(cli):
    frame = stacked(covariates=9, centers=1)
    cli("fit", written(frame), *FLAGS, *STACKED, "--out", "s")
    manifest = read_manifest(Path("s/results"))
    cohort = Cohort(manifest, Path("s/partitions"))
    design = choose_design(build_spec(ROLES | {"imputation": "m"}), manifest.coding)
    [first], [second], _ = (one.parts(design) for one in cohort.imputed_sets())
    intact = Path(first.path).read_bytes()
    Path(first.path).write_bytes(intact[:-100] + bytes(100))
    with pytest.raises(DamagedPartitionError, match=Path(first.path).name):
        open_partition(second, Context("a run", 0))
    cli("rerun", "s", "--damaged")
    assert Path(first.path).read_bytes() == intact


def test_predictions_pool_the_log_cumulative_hazards():
    frame, new = stacked(noise=1), simulated()[:4]
    pooled = fit(frame, imputation="m").predict_survival(new, [0, 0.5, 2])
    assert (pooled.survival[::3] == 1).all() and (pooled.se[::3] == 0).all()
    pooled = pooled.query("time > 0")
    sets = [
        fit(one.drop(columns="m")).predict_survival(new, [0.5, 2]) for _, one in frame.groupby("m")
    ]
    logs = np.log([one.cumulative_hazard for one in sets])
    between = (1 + 1 / 3) * logs.var(axis=0, ddof=1)
    total = np.mean([(one.se / one.cumulative_hazard) ** 2 for one in sets], axis=0) + between
    np.testing.assert_allclose(pooled.cumulative_hazard, np.exp(logs.mean(axis=0)), rtol=1e-5)
    # Each set's variance uses the mean of the sets' covariances, and not its own.
    np.testing.assert_allclose(pooled.se / pooled.cumulative_hazard, np.sqrt(total), rtol=0.01)
    half = stats.t.ppf(0.975, 2 * (total / between) ** 2) * np.sqrt(total)
    np.testing.assert_allclose(pooled.lower, np.exp(-np.exp(logs.mean(axis=0) + half)), atol=2e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.drop(index=5), "different numbers of rows in center"),
        (lambda f: f.assign(time=f.time + (f.index == 5)), "different times, events or ids"),
        (
            lambda f: f.assign(event=f.event.where(f.index != 5, 1 - f.event)),
            "different times, events",
        ),
        (lambda f: f.query("m == 1"), "only one imputed set"),
        (lambda f: f.assign(m=f.m.where(f.index != 5)), "'m' is missing in 1 row"),
        (lambda f: f.assign(x1=f.x1.where(f.index != 5)), "'x1' is missing in 1 row"),
        (lambda f: pd.concat([simulated().assign(m=0), f.query("time < 1")]), "mi convert flong"),
    ],
)
def test_sets_that_differ_are_refused(spoil, message):
    with pytest.raises(InputError, match=message):
        fit(spoil(stacked()), imputation="m")


def test_held_out_data_must_be_one_set():
    model = fit(stacked(), imputation="m")
    assert model.score(simulated()) > model.compare(simulated())["null"]
    with pytest.raises(InputError, match="several times"):
        model.score(stacked())


@pytest.mark.notices("not_estimable")
def test_an_imputed_study_resumes_reruns_refreshes_and_refits(cli):
    def assert_holds(frame, **options):
        knots = summary("s")["interior_knots"]
        assert_same_fit(load("s"), fit(frame, imputation="m", basis=None, knots=knots, **options))

    frame = stacked(sets=11, rows=600)
    with killed("s", at=(Pool, "pooled")):
        cli("fit", written(frame), *FLAGS, *STACKED, "--out", "s")
    cli("resume", "s")
    assert_holds(frame)

    frame.loc[frame.center == "C2", "x2"] *= -1
    assert (
        "different numbers"
        in cli(
            "rerun",
            "s",
            "--center",
            "C2",
            "--data",
            written(frame.query("m < 4"), "fix.csv"),
            code=2,
        ).err
    )
    cli("rerun", "s", "--center", "C2", "--data", written(frame, "fix.csv"), "--leave-out", "C1")
    assert_holds(frame := frame.query("center != 'C1'"))

    last_set = json.loads(Path("s/results/manifest.json").read_text())["centers"]["C3"][
        "further_sets"
    ][-1]
    Path("s/partitions", last_set).unlink()
    assert partition_of("C3").name == last_set and "damaged" in cli("status", "s").out
    cli("rerun", "s", "--damaged")
    cli("prune", "s", "--keep", 1)
    cli("refit", "s", "--formula", "x1 * x2")
    assert_holds(frame, formula="x1 * x2")

    frame = stacked(sets=2, rows=700, seed=1)
    cli("refresh", "s", "--data", written(frame), "--workers", 2)
    assert_holds(frame.query("center != 'C1'"), formula="x1 * x2")
    cli("export", "s", "--parquet", "rows.parquet")
    assert pd.read_parquet("rows.parquet").m.value_counts().tolist() == [summary("s")["n_rows"]] * 2


@pytest.mark.notices("select_by_default", "uninformed")
def test_all_sets_are_smoothed_if_any_needs_it():
    frame = stacked(rows=4000, covariates=1).assign(rare=lambda f: (f.time * 1e6 % 1 < 0.3) * 1)
    options = {"imputation": "m", "basis": None, "tol": None}
    assert fit(frame, **options).summary_["smooth"] == "none"
    frame.loc[(frame.m == 3) & (frame.event == 1), "rare"] = 0
    model = fit(frame, **options)
    assert model.summary_["smooth"] == "select" and model.curves().estimate.abs().max() < 10
