"""Two studies in format 2, as tvcox 0.2.0 stored them. Their data is synthetic.

`causes` has a formula, competing causes, late entry, weights, a stored column and every section. It
was then corrected, and a center was left out. `imputed` has three imputed sets. `changes` is just
the two partitions of a stack that is wide enough for its second set to be stored as changes.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_support import history
from support import ROOT, summary

from tvcox import load
from tvcox.data_schema.partition import Partition

pytestmark = pytest.mark.notices("rows_as_patients", "unsupported", "use_score_test")


def published():
    return {p: p.read_bytes() for p in Path().glob("*/history/000[1-3]/**/*") if p.is_file()}


@pytest.fixture(autouse=True)
def studies(cli):
    """Afterwards, checks that no published file has changed."""
    shutil.copytree(ROOT / "tests/fixtures/study-v2", ".", symlinks=True, dirs_exist_ok=True)
    before = published()
    yield
    assert before.items() <= published().items() and len(before) > 100


def assert_same_table(path, stored):
    pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(stored), rtol=1e-6)


def test_every_run_opens_whole():
    models = [load("causes", run) for run in history("causes")]
    assert [model.summary_["n_centers"] for model in models] == [4, 4, 3]
    for model in models:
        assert model.causes_ == ["graft", "death"]
        assert len(model.cause("death").coefficients_) == len(model.coefficients_) / 2
        assert len(model.sections_) == 5
    assert load("imputed").summary_["imputations"] == 3


@pytest.mark.parametrize("study", ["causes", "imputed"])
def test_it_predicts_as_it_did(cli, study):
    cli("predict", study, "new.csv", "--times", "0.5,1", "--out", "again.csv")
    assert_same_table("again.csv", f"predicted-{study}.csv")
    cli("report", study, "--hide-small-counts", "--out", "report.html")


def test_its_stored_rows_give_its_stored_profile(cli):
    cli("profile", "causes", "--periods", "0,1,3", "--out", "again.csv")
    assert_same_table("again.csv", "causes/results/profile.csv")


def test_a_refresh_and_a_rerun_keep_its_correction_and_its_partitions(cli):
    assert "unchanged" in cli("refresh", "causes", "--data", "data.csv").out
    cli("rerun", "causes", "--center", "D", "--data", "data.csv")
    assert summary("causes")["partitions"]["rebuilt"] == ["D"]
    assert_same_table("causes/results/coefficients.csv", "causes/history/0002/coefficients.csv")


def test_its_stored_column_serves_another_model(cli):
    cli("refit", "causes", "--formula", "treated + group + spare", "--out", "other")
    assert "spare" in load("other").terms_


def test_a_set_that_is_stored_as_changes_has_its_values():
    first, second = sorted(map(Partition, Path("changes").iterdir()), key=lambda p: bool(p.base))
    expected = np.arange(54.0).reshape(6, 9) + 0.5
    np.testing.assert_array_equal(first.read(slice(0, 6)).reals, expected)
    expected[[1, 1, 4], [0, 8, 3]] *= -1
    np.testing.assert_array_equal(second.read(slice(0, 6)).reals, expected)
