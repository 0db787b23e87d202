"""Real data sets against R's survival package."""

import json

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, summary, table

from tvcox import load

pytestmark = pytest.mark.kernels
CASES = sorted(path.parent.name for path in REFERENCE.glob("*/expected.json"))


def fitted(cli, case, *extra):
    expected = json.loads((REFERENCE / case / "expected.json").read_text())
    cli(
        "fit",
        REFERENCE / case / "data.csv",
        *expected["args"],
        "--tol",
        1e-12,
        "--out",
        "s",
        *extra,
    )
    return expected


def joined(expected, name, keys):
    both = pd.DataFrame(expected[name]).merge(table("s", name), on=keys, suffixes=("_r", ""))
    assert len(both) == len(expected[name])
    return both


def assert_matches(expected):
    found = summary("s")
    assert found["converged"]
    assert (found["n_rows"], found["n_events"]) == (expected["n_rows"], expected["n_events"])
    assert found["interior_knots"] == pytest.approx(expected["interior_knots"])
    assert found["loglik"] == pytest.approx(expected["loglik"], abs=1e-6)
    curves = joined(expected, "curves", ["term", "time"])
    assert ((curves.estimate - curves.estimate_r).abs() <= 1e-4 * curves.se_r).all()
    np.testing.assert_allclose(curves.se, curves.se_r, rtol=1e-4)
    assert len(table("s", "tests")) == len(expected["tests"])
    for name, keys in (("tests", ["term", "test"]), ("global_tests", [])):
        tests = joined(expected, name, [*keys, "variance", "df"])
        np.testing.assert_allclose(tests.statistic, tests.statistic_r, rtol=1e-4)
    baseline = joined(expected, "baseline", ["center", "time"])
    np.testing.assert_allclose(baseline.cumulative_hazard, baseline.cumulative_hazard_r, rtol=1e-4)
    np.testing.assert_allclose(np.log(table("s", "effects").cox_hr), expected["cox"], atol=1e-6)
    trace = table("s", "trace")
    assert np.diff(trace.loglik[trace.accepted]).min() > -1e-12 * abs(found["loglik"])


@pytest.mark.parametrize("solver", ["mmsa", "newton"])
@pytest.mark.parametrize("case", CASES)
def test_matches_r(cli, case, solver):
    assert_matches(fitted(cli, case, "--solver", solver))


@pytest.mark.parametrize("case", ["veteran", "cgd"])
def test_stepwise_matches_r(cli, case):
    assert_matches(fitted(cli, case, "--solver", "mmsa-stepwise"))


def test_dask_workers_match_r(cli):
    assert_matches(fitted(cli, "cgd", "--workers", 2))


@pytest.mark.parametrize("case", CASES)
def test_predictions_match_survfit(cli, case):
    """survfit counts a weight as that many events. test_weights.py has sampling weights."""
    arguments = json.loads((REFERENCE / case / "expected.json").read_text())["args"]
    as_counts = ["--weight-kind", "frequency"] if "--weights" in arguments else []
    expected = pd.DataFrame(fitted(cli, case, *as_counts)["predictions"])
    new = pd.read_csv(REFERENCE / case / "data.csv").iloc[expected.row.unique() - 1]
    end = pd.read_csv(REFERENCE / case / "data.csv")
    options = summary("s")["options"]
    ends = end.groupby(options["center"] or np.zeros(len(end)))[options["time"]].max()
    expected = expected[expected.time <= ends.min()]
    found = load("s").predict_survival(new, expected.time.unique())
    np.testing.assert_allclose(found.cumulative_hazard, expected.cumulative_hazard, rtol=1e-4)
    np.testing.assert_allclose(found.se, expected.se, rtol=1e-4)
    np.testing.assert_allclose(found.survival, np.exp(-expected.cumulative_hazard), rtol=1e-4)
    assert ((found.lower <= found.survival) & (found.survival <= found.upper)).all()
