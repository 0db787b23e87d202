"""The partial likelihood as a function of one coefficient vector: each call is one pass."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..tasks.basis import Basis
from ..tasks.grams import symmetric
from ..tasks.likelihood import Extras, Request, evaluate
from ..tasks.model import Model
from ..tasks.panels import INTERPOLATION_ERROR
from ..tasks.subsets import ALL_ROWS, Selection
from ..tasks.totals import Totals
from .blocks import Blocks
from .contrasts import Contrasts
from .dataset import Dataset
from .estimate import Covariance, Estimate
from .execution.executor import Task
from .linear_algebra import plus_sparse
from .passes import TaskTime
from .solvers.problem import Evaluation, Want

_ROUGH_FROM_ROWS = 50_000  # With fewer, errors of interpolation do not average out.
_ERROR_IN_SUMS = 1e-5  # The log-likelihood's error for each event, against the worst row's.
_FINEST, _ROUGHEST = 1e-8, 1e-3  # The first already leaves sums within their rounding.
SINGLE_ERROR = 1e-6
"""In sums, that is still far below the rounding of single precision."""

_PILOT_EVENTS = (100, 1500)  # For each coefficient: the fewest of any use, and what is wanted.
_PILOT_CENTER_ROWS = 20  # Thinner risk sets would say too little.
_PILOT_SHARES = (0.02, 0.1)  # Less would hardly save time, and more would cost too much.
_PILOT_FROM_ROWS = 100_000
_PILOT_PRIOR = 1.5  # In log hazard ratio. A level that the sample misses stays near zero.
_LATE_QUANTILES = (0.9, 0.95, 0.975, 0.9875)


@dataclass(frozen=True)
class PassTime:
    purpose: str
    kind: str
    seconds: float
    kernel_seconds: float
    """Of each round's slowest task. The rest of the pass is scheduling and transfer."""
    all_kernel_seconds: float
    rounds: int
    """Of tasks: one, or up to four if a center is cut into blocks."""


@dataclass(frozen=True)
class Objective:
    """Coefficients are per standard deviation, so nothing here depends on units."""

    data: Dataset
    basis: Basis
    efron: bool
    times: np.ndarray
    seed: int = 0
    eta: float = 1.0
    selection: Selection = ALL_ROWS
    penalty: sparse.coo_array | None = None
    """S, for the objective l - theta' S theta / 2."""
    varying: np.ndarray | None = None
    """Which terms vary, if not all those that the study allows to."""
    extras: Extras = Extras.ALL
    """What a final pass returns beside the derivatives. A caller may leave out the rest."""
    single: bool = False
    """Whether matrices may be multiplied in single precision. Gradients never are."""
    purpose: str = "fit"
    log: list[PassTime] = field(default_factory=list)

    @cached_property
    def blocks(self) -> Blocks:
        allowed = self.data.design.varies
        return Blocks(allowed if self.varying is None else self.varying, self.basis.size)

    @property
    def contrasts(self) -> Contrasts:
        return self.data.contrasts

    @property
    def n_rows(self) -> int:
        return self.data.manifest.n_rows

    @property
    def n_events(self) -> int:
        return self.data.events.count

    @cached_property
    def event_basis(self) -> np.ndarray:
        return self.basis(self.data.events.typical)

    @cached_property
    def typical_information(self) -> np.ndarray:
        return self.data.yardsticks.typical_information(self.basis, self.blocks)

    def estimate(self, theta: np.ndarray, covariance: Covariance) -> Estimate:
        data = self.data
        return Estimate(data.design, self.basis, self.blocks, theta, covariance, data.scale)

    def raw(self, theta: np.ndarray) -> np.ndarray:
        """(P, K), in the data's own units."""
        return theta[self.blocks.place] / self.data.scale[:, None]

    def model(self, theta: np.ndarray, error: float = INTERPOLATION_ERROR) -> Model:
        return Model(self.raw(theta), self.basis, self.efron, self.selection, error)

    def loglik(self, theta: np.ndarray) -> float:
        """Without the penalty."""
        with self._logged("loglik") as tasks:
            return float(
                self._run(Request(self.model(theta), gradient=False), tasks).sums["loglik"]
            )

    def expected_information(self) -> np.ndarray:
        """What the information would be if the terms' correlation never changed over time."""
        k, m = self.basis.pairs.T
        products = (self.event_basis[:, k] * self.event_basis[:, m]).mean(axis=0)
        assert self.data.correlation is not None
        bands = (products * self.data.events.weight)[:, None, None] * self.data.correlation
        matrix = self.blocks.dense(bands, self.basis)
        return matrix if self.penalty is None else plus_sparse(matrix, self.penalty)

    def on_subsample(self, draw: int) -> "Objective":
        return replace(self, selection=self._subsample(draw))

    def pilot(self) -> "Objective | None":
        fewest, wanted = (count * self.blocks.size / self.n_events for count in _PILOT_EVENTS)
        least = max(fewest, _PILOT_CENTER_ROWS * len(self.data.manifest.centers) / self.n_rows)
        most = min(self.eta, _PILOT_SHARES[1])
        if self.n_rows < _PILOT_FROM_ROWS or least > most:
            return None
        share = min(most, max(least, wanted, _PILOT_SHARES[0]))
        prior = sparse.diags_array((self.contrasts.free_size[self.blocks.term] / _PILOT_PRIOR) ** 2)
        penalty = prior if self.penalty is None else prior + share * self.penalty
        return replace(
            self,
            selection=replace(self._subsample(0), fraction=share),
            eta=1.0,
            penalty=sparse.coo_array(penalty),
            purpose="pilot",
        )

    @property
    def share_of_rows(self) -> float:
        return self.selection.fraction

    def _subsample(self, draw: int, favour_late: bool = False) -> Selection:
        events = self.data.events
        ranks = (np.array(_LATE_QUANTILES) * events.count).astype(np.int64)
        late = tuple(events.near_ranks(ranks).tolist()) if favour_late else ()
        return replace(self.selection, seed=self.seed, fraction=self.eta, draw=draw, late_from=late)

    def __call__(self, theta: np.ndarray, want: Want, draw: int = 0) -> Evaluation:
        blocks, scale = self.blocks, self.data.scale
        request = Request(
            self.model(theta, self._error(want)),
            blocks=want.blocks or want.sample or want.final,
            information=want.information,
            varies=blocks.varies,
            scale=scale,
            single=self.single,
            by_center=want.final,
            extras=self.extras if want.final else Extras.NONE,
            times=self.times,
        )
        with self._logged(str(want)) as tasks:
            totals = self._run(request, tasks)
            sampled = self._run(self._on_sample(request, draw), tasks) if want.sample else None
        sums = totals.sums
        gradient = blocks.sum_tied(sums["gradient"] / scale[:, None])
        found = Evaluation(theta, float(sums["loglik"]), gradient)
        if want.information:
            found.information = self._matrix(sums["information"])
            found.blocks = blocks.diagonal(found.information)
        elif request.blocks:
            found.blocks = self._matrix(sums["information"])
        if sampled:
            found.sampled = self._matrix(sampled.sums["information"])
        if "V" in sums:
            found.V = self._matrix(sums["V"])
        if want.final:
            found.centers = self._centers(totals)
        return found if self.penalty is None else found.penalised(self.penalty, blocks)

    def _error(self, want: Want) -> float:
        """What interpolation may cost the worst row, for the sum to stay within its slack."""
        if self.n_rows < _ROUGH_FROM_ROWS:
            return INTERPOLATION_ERROR
        error = want.slack / (self.n_events * self.share_of_rows * _ERROR_IN_SUMS)
        return float(np.clip(error, SINGLE_ERROR if self.single else _FINEST, _ROUGHEST))

    def _on_sample(self, request: Request, draw: int) -> Request:
        return replace(
            request,
            model=replace(request.model, selection=self._subsample(draw, favour_late=True)),
            gradient=False,
            information=True,
        )

    def _matrix(self, banded: np.ndarray) -> np.ndarray:
        """From a pass's bands to all coefficients, or from their diagonals to the blocks."""
        blocks, scale, basis = self.blocks, self.data.scale, self.basis
        by_pair = np.tensordot(basis.pairs_from_products, banded, 1)
        if banded.ndim == 2:
            return blocks.from_bands(by_pair / scale**2, basis)
        bands = by_pair[:, : len(scale), : len(scale)] / np.outer(scale, scale)
        return blocks.dense(symmetric(bands), basis)

    def _centers(self, totals: Totals) -> dict[str, np.ndarray]:
        (P, K), shapes = self.blocks.place.shape, {"loglik": ()}
        if Extras.CENTERS in self.extras:
            shapes |= {"score": (P, K), "spread": (P + K,)}
        if Extras.BASELINES in self.extras:
            shapes["baseline"] = self.times.shape
        centers = {n: self.data.by_center(totals.by_center, n, s) for n, s in shapes.items()}
        if "score" in centers:
            centers["score"] /= self.data.weight_unit
        return centers

    def _run(self, request: Request, tasks: TaskTime) -> Totals:
        totals = self.data.passes.total(evaluate, request, request.needs, tasks)
        if (unit := self.data.weight_unit) != 1:
            # Dividing the weights divides every sum, and takes log(unit) from each log S0.
            totals.sums["loglik"] += totals.sums["event_weight"] * np.log(unit)
            totals.sums = {name: total / unit for name, total in totals.sums.items()}
        return totals

    def other_pass(self, task: Task, request: Any, kind: str) -> Totals:
        """A pass of another task. Its request has the `needs` of its sweeps."""
        with self._logged(kind) as tasks:
            return self.data.passes.total(task, request, request.needs, tasks)

    @contextmanager
    def _logged(self, kind: str) -> Iterator[TaskTime]:
        started, tasks = time.perf_counter(), TaskTime()
        yield tasks
        seconds = time.perf_counter() - started
        self.log.append(
            PassTime(self.purpose, kind, seconds, tasks.slowest, tasks.all, tasks.rounds)
        )
