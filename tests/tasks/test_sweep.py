"""The linear-time sweep against the definition."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from brute_force import brute_force, spline
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROLES

from tvcox.data_schema.designing import choose_design
from tvcox.data_schema.study_file import build_spec
from tvcox.pipeline import variance
from tvcox.pipeline.cohort import Cohort
from tvcox.pipeline.dataset import survey_dataset
from tvcox.pipeline.execution.executor import InProcess
from tvcox.pipeline.execution.placement import Placement
from tvcox.pipeline.objective import Objective
from tvcox.pipeline.progress import Progress
from tvcox.pipeline.solvers.problem import Want
from tvcox.pipeline.study.planning import Planner
from tvcox.pipeline.study.request import RunRequest
from tvcox.pipeline.study.store import TemporaryStudy
from tvcox.tasks import cutting, risk_sets, stored_rows
from tvcox.tasks.basis import CONSTANT, Basis
from tvcox.tasks.compiled import typed_kernel
from tvcox.tasks.context import Context
from tvcox.tasks.grams import add_grams
from tvcox.tasks.ingest import build
from tvcox.tasks.kernels.lanes import EXP_ROWS, exponentiate, padded, same, with_padding
from tvcox.tasks.kernels.layout import OutMatrix

pytestmark = pytest.mark.kernels
BREAKS = [0.0, 0.3, 0.9, 4.0]


def awkward_rows(seed, rows, ties=False, entry=False):
    """Beside two ordinary centers, one has a single row and one has no events."""
    random = np.random.default_rng(seed)
    time = random.exponential(1, rows) + 0.01
    frame = pd.DataFrame(
        {
            "center": random.choice(["a", "b", "quiet"], rows, p=[0.8, 0.15, 0.05]),
            "time": np.ceil(time * 8) / 8 if ties else time,
            "event": (random.random(rows) < 0.7) * 1,
            "x": random.normal(50, 1, rows),
            "flag": (random.random(rows) < 0.2) * 1,
            "skewed": random.exponential(1, rows),
            "w": random.uniform(0.2, 3, rows),
            "o": random.normal(0, 0.5, rows),
            "id": random.integers(0, rows // 2, rows),
        }
    )
    frame.loc[frame.center == "quiet", "event"] = 0
    frame.loc[0, ["center", "event"]] = "alone", 1
    if entry:
        fraction = random.integers(0, 4, rows) / 4 if ties else random.random(rows)
        frame["entry"] = frame.time * fraction
    return frame


@contextmanager
def objective_of(frame, names, basis, efron):
    roles = {"entry": "entry", "weights": "w", "offset": "o", "id": "id"}
    keys = {role: name for role, name in roles.items() if name in frame}
    spec, study = build_spec(ROLES | keys | {"covariates": names}), TemporaryStudy()
    request, placement = RunRequest(command="fit", spec=spec), Placement(spec, study.partitions)
    manifest = Planner(study, request, placement, Progress()).fit(frame).manifest
    executor = InProcess(2, 2**26)
    data = survey_dataset(
        Cohort(manifest, study.partitions), choose_design(spec, manifest.coding), executor
    )
    data.scale = np.ones(len(names))
    yield Objective(data, basis, efron, np.array([1.0])), study
    executor.close()


def check(frame, theta, degree=3, efron=False, blocks=1):
    names = ["x", "flag", "skewed"]
    truth = brute_force(frame, names, theta, BREAKS, degree, efron)
    with objective_of(frame, names, Basis(BREAKS, degree), efron) as (objective, study):
        assert len(objective.data.parts) >= blocks
        flat = theta.ravel()
        final, light = objective(flat, Want(information=True, final=True)), objective(flat, Want())
        found = {
            "loglik": [final.loglik, light.loglik, objective.loglik(flat)],
            "gradient": [final.gradient, light.gradient],
            "information": [final.information, objective(flat, Want(information=True)).information],
            "V": [final.V],
            "meat": [variance.meat_at(objective, flat, False, study.pending)],
            "blocks": [objective(flat, Want(blocks=True)).blocks],
        }
        truth["blocks"] = objective.blocks.diagonal(truth["information"])
    for name, values in found.items():
        for value in values:
            assert np.abs(value - truth[name]).max() <= 1e-9 * np.abs(truth[name]).max(), name


@pytest.mark.parametrize(("kept_bytes", "is_read_once"), [(2**24, True), (0, False)])
def test_a_pass_needs_no_cache(monkeypatch, kept_bytes, is_read_once):
    monkeypatch.setattr(risk_sets, "tile_rows", lambda n_terms: 50)
    monkeypatch.setattr("tvcox.tasks.model._READ_BYTES", kept_bytes)
    frame, names = awkward_rows(0, 400).drop(columns=["w", "o"]), ["x", "flag", "skewed"]
    theta, reads = np.random.default_rng(0).normal(0, 0.3, (3, 6)), []
    read = risk_sets.RiskSets.stored_covariates

    def counted(sets, lo, hi):
        reads.append((sets.part.name, lo))
        return read(sets, lo, hi)

    with objective_of(frame, names, Basis(BREAKS, 3), False) as (objective, _):
        objective.data.executor.context = Context("without a cache", 0)
        monkeypatch.setattr(risk_sets.RiskSets, "stored_covariates", counted)
        found = objective(theta.ravel(), Want(information=True, final=True))
    truth = brute_force(frame, names, theta, BREAKS, 3, False)["information"]
    assert np.abs(found.information - truth).max() <= 1e-9 * np.abs(truth).max()
    assert len(set(reads)) > 4 and (len(reads) == len(set(reads))) == is_read_once


@pytest.mark.parametrize("size", [0, 0.5, 5, 60])
@pytest.mark.parametrize("entry", [False, True])
@pytest.mark.parametrize(("ties", "efron"), [(False, False), (True, False), (True, True)])
def test_agrees_with_brute_force(size, entry, ties, efron):
    theta = size * np.random.default_rng(1).normal(size=(3, 6))
    check(awkward_rows(2, 500, ties, entry), theta, efron=efron)


def test_agrees_when_risks_would_overflow():
    check(awkward_rows(3, 300, entry=True), 900 * np.random.default_rng(1).normal(size=(3, 6)))


def test_agrees_when_a_dominant_row_comes_and_goes():
    frame = awkward_rows(4, 400, entry=True)
    frame.loc[5, ["center", "entry", "time", "o"]] = "a", 1.2, 1.3, 200.0
    check(frame, 0.1 * np.random.default_rng(1).normal(size=(3, 6)))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(60, 200), st.integers(0, 5), st.booleans(), st.booleans())
def test_agrees_for_any_degree(seed, rows, degree, ties, entry):
    random = np.random.default_rng(seed)
    theta = random.normal(size=(3, 3 + degree)) * 10 ** random.uniform(-2, 1)
    check(awkward_rows(seed, rows, ties, entry), theta, degree, efron=seed % 2 == 0)


@pytest.mark.parametrize("entry", [False, True])
@pytest.mark.parametrize("ties", [False, True])
def test_a_center_streamed_in_blocks_agrees(monkeypatch, entry, ties):
    for module in (risk_sets, build):
        monkeypatch.setattr(module, "tile_rows", lambda n_terms: 23)
    monkeypatch.setattr(build, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(variance, "_BUCKET_CELLS", 1000)
    theta = 2 * np.random.default_rng(1).normal(size=(3, 6))
    check(awkward_rows(5, 500, ties, entry), theta, efron=True)


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of 48 rows in tiles of 12, read through windows of 100."""
    for module in (risk_sets, cutting):
        monkeypatch.setattr(module, "tile_rows", lambda n_terms: 12)
    monkeypatch.setattr(stored_rows, "_WINDOW_ROWS", 100)
    monkeypatch.setattr(variance, "_KEYS_AT_A_TIME", 200)


@pytest.mark.parametrize("size", [0, 1, 40])
@pytest.mark.parametrize("entry", [False, True])
@pytest.mark.parametrize(("ties", "efron"), [(False, False), (True, False), (True, True)])
def test_a_center_cut_into_blocks_of_time_agrees(
    small_blocks, monkeypatch, size, entry, ties, efron
):
    monkeypatch.setattr(cutting, "_FEW_TIMES", 4096 if efron else 10)
    frame = awkward_rows(7, 300, ties, entry).assign(center="a")
    if ties:  # A tie of several blocks, with events all through it.
        frame["time"] = frame.time.where((frame.time < 0.5) | (frame.time > 1.5), 1.5)
    check(frame, size * np.random.default_rng(1).normal(size=(3, 6)), efron=efron, blocks=5)


@pytest.mark.parametrize("degree", [0, 1, 5])
def test_blocks_agree_for_any_degree_and_when_a_dominant_row_comes_and_goes(small_blocks, degree):
    frame = awkward_rows(4, 300, entry=True).assign(center="a")
    frame.loc[5, ["entry", "time", "o"]] = 0.2, 1.3, 200.0
    check(frame, np.random.default_rng(1).normal(size=(3, 3 + degree)), degree, blocks=5)


@pytest.mark.parametrize("efron", [False, True])
def test_hand_worked_case(efron):
    """Two deaths at time 2 with a censoring, unsorted. With exp(beta) = 2, S0 is 8, then 6."""
    rows = {"time": [2, 1, 2, 3, 2], "event": [1, 1, 0, 0, 1], "x": [1, 1, 1, 0, 0], "center": "a"}
    with objective_of(pd.DataFrame(rows), ["x"], CONSTANT, efron) as (objective, _):
        found = objective(np.log([2.0]), Want(information=True, final=True))
    last_s0, last_mean = (6 - 3 / 2, 3 / 4.5) if efron else (6, 4 / 6)
    means = np.array([6 / 8, 4 / 6, last_mean])
    assert found.loglik == pytest.approx(np.log(2 / 8 * 2 / 6 * 1 / last_s0), rel=1e-14)
    assert found.gradient[0] == pytest.approx(2 - means.sum(), rel=1e-13)
    assert found.information[0, 0] == pytest.approx((means * (1 - means)).sum(), rel=1e-13)
    assert found.centers["baseline"][0, 0] == pytest.approx(1 / 8, rel=1e-14)


def test_derivatives_match_finite_differences():
    frame, random = awkward_rows(6, 300, ties=True), np.random.default_rng(0)
    theta, step = random.normal(size=12), 1e-5 * random.normal(size=12)
    with objective_of(frame, ["x", "flag"], Basis(BREAKS, 3), True) as (objective, _):
        below, at, above = (objective(theta + s * step, Want(information=True)) for s in (-1, 0, 1))
    assert (above.loglik - below.loglik) / 2 == pytest.approx(at.gradient @ step, rel=1e-6)
    np.testing.assert_allclose((below.gradient - above.gradient) / 2, at.information @ step, 1e-6)


@pytest.mark.parametrize("degree", range(6))
def test_basis_equals_scipy(degree):
    times = np.r_[np.linspace(-1, 5, 50), BREAKS]
    np.testing.assert_allclose(
        Basis(BREAKS, degree)(times), spline(BREAKS, degree, times), 0, 1e-14
    )


@typed_kernel
def exponentiate_all(values: OutMatrix) -> None:
    for i in range(0, len(values), EXP_ROWS):
        exponentiate(values, i, 0, same(0.0))


def test_exponential_is_accurate():
    x = np.r_[np.linspace(-699, 690, 20030), -701, -1e300]
    exponentiate_all((values := x.copy()).reshape(-1, 4))
    np.testing.assert_allclose(values, np.exp(x) * (x > -700), rtol=1e-15)


@pytest.mark.parametrize(("density", "P"), [(0.05, 41), (1, 41), (1, 30), (1, 7)])
def test_sparse_dense_and_narrow_products_agree_with_einsum(density, P):
    random = np.random.default_rng(0)
    X = random.normal(size=(700, P)) * (random.random((700, P)) < density)
    weights = random.normal(size=(700, 5)) * (random.random((700, 5)) < 0.7)
    add_grams(with_padding(X), P, with_padding(weights), out := np.zeros((5, *[padded(P)] * 2)))
    out = np.tril(out[:, :P, :P])
    np.testing.assert_allclose(out, np.tril(np.einsum("ic,ip,iq->cpq", weights, X, X)), atol=1e-11)


def test_products_of_constant_terms_keep_their_sum():
    random = np.random.default_rng(0)
    X, weights = random.normal(size=(700, 41)), random.normal(size=(700, 5))
    varies = np.isin(np.arange(41), [0, 7, 8, 39])
    add_grams(with_padding(X), 41, with_padding(weights), out := np.zeros((5, 44, 44)), varies)
    out, truth = np.tril(out[:, :41, :41]), np.tril(np.einsum("ic,ip,iq->cpq", weights, X, X))
    either = varies | varies[:, None]
    np.testing.assert_allclose(out[:, either], truth[:, either], atol=1e-11)
    np.testing.assert_allclose(out.sum(axis=0), truth.sum(axis=0), atol=1e-11)
