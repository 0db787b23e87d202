"""Size and power of the tests of constancy, with default options, on synthetic data.

Usage: python -m benchmarks.constancy [--replicates N] [PART ...]
"""

import argparse
import io
import subprocess
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from tvcox import TimeVaryingCox
from tvcox.pipeline.simulation import Simulation

from . import measure
from .measure import show
from .replicates import frame_of, in_parallel

LEVEL = 0.05


@dataclass(frozen=True)
class Cohort:
    """Proportional hazards, with log hazard ratios of 0.5 and -0.5 for the first two columns."""

    rows: int
    columns: int = 10
    rare: float = 0.0
    """If given, every second column is 0/1, and this share of rows has it."""
    levels: int = 0
    """If given, every second column is a factor with so many levels, of falling frequency."""
    sampled: bool = False
    """Whether rows are kept with chances that depend on their outcome, and weighted back."""
    clusters: int = 0
    """Rows of a cluster are correlated in their times, and in every second column."""
    seed: int = 0

    def frame(self) -> pd.DataFrame:
        random, n = np.random.default_rng(self.seed), self.rows * (3 if self.sampled else 1)
        X, failure = random.normal(size=(n, self.columns)), random.normal(size=n)
        cluster = random.integers(0, self.clusters, n) if 0 < self.clusters < n else np.arange(n)
        if 0 < self.clusters < n:  # A normal copula keeps the marginal hazards proportional.
            shared = random.normal(size=(self.clusters, self.columns + 1))[cluster]
            X[:, 1::2] = np.sqrt(0.5) * (X[:, 1::2] + shared[:, 1 : self.columns : 2])
            failure = np.sqrt(0.8) * failure + np.sqrt(0.2) * shared[:, -1]
        if self.rare:
            X[:, 1::2] = random.random(X[:, 1::2].shape) < self.rare
            X[:2, 1::2] = np.eye(2)[:, random.integers(0, 2, self.columns // 2)]
        if self.levels:
            X[:, 1::2] = np.minimum(random.geometric(0.5, X[:, 1::2].shape), self.levels)
        time = -log_ndtr(failure) / np.exp(0.5 * X[:, 0] - 0.5 * (X[:, 1] - X[:, 1].mean()))
        censoring = random.uniform(0, 2, n)
        frame = pd.DataFrame(X).add_prefix("x")
        if self.levels:
            frame[frame.columns[1::2]] = "level " + frame[frame.columns[1::2]].astype(str)
        frame = frame.assign(time=np.minimum(time, censoring), event=time < censoring)
        if self.sampled:
            chance = np.where(frame["event"], 0.45, 0.2) * random.uniform(0.3, 1.7, n)
            frame = frame.assign(weight=1000 / chance)[random.random(n) < chance]
        return frame.assign(id=cluster) if self.clusters else frame

    def fit(self, **options: object) -> TimeVaryingCox:
        if self.sampled:
            options |= {"weights": "weight", "weight_kind": "sampling"}
        model = TimeVaryingCox(time="time", event="event", id="id" if self.clusters else None)
        return model.fit(self.frame(), **options)


NULL_CASES = {
    "150 rows, 10 columns": Cohort(150),
    "150 rows, 20 columns": Cohort(150, 20),
    "500 rows, 20 columns": Cohort(500, 20),
    "4,000 rows": Cohort(4000),
    "150 rows, half at 10%": Cohort(150, rare=0.1),
    "500 rows, half at 2%": Cohort(500, rare=0.02),
    "3,000 rows, half at 2%": Cohort(3000, rare=0.02),
    "The same, with an id": Cohort(3000, rare=0.02, clusters=3000),
    "300 rows, half with 4 levels": Cohort(300, levels=4),
    "150 rows, sampling weights": Cohort(150, sampled=True),
    "1,000 rows, sampling weights": Cohort(1000, sampled=True),
    "1,500 rows, 20 clusters": Cohort(1500, clusters=20),
    "1,500 rows, 50 clusters": Cohort(1500, clusters=50),
    "1,500 rows, 500 clusters": Cohort(1500, clusters=500),
}
MORE_REPLICATES = {"1,000 rows, sampling weights": 4}  # The case that lies nearest to its limits.


def _rejections(cohort: Cohort) -> dict[str, float]:
    model = cohort.fit()
    summary, tests = model.summary_, model.tests_
    wald = tests[(tests["variance"] == summary["variance"]) & (tests["test"] == "constant")]
    return {
        "Events": summary["n_events"],
        "Score test": (model.constancy_["p_value"] < LEVEL).mean(),
        "False headlines": bool(summary["varying"]),
        "Score flagged": not summary["constancy_calibrated"],
        "Wald test": (wald.query("scope != 'level'")["p_value"] < LEVEL).mean(),
        "Wald flagged": not summary["calibrated"],
    }


def _means(cohort: Cohort, replicates: int) -> dict[str, str]:
    cohorts = [replace(cohort, seed=seed) for seed in range(replicates)]
    means = pd.DataFrame(in_parallel(_rejections, cohorts)).mean()
    return {
        name: f"{mean:.0f}" if name == "Events" else f"{mean:.3f}" for name, mean in means.items()
    }


def size(replicates: int) -> None:
    rows = [
        {"Case": name} | _means(cohort, replicates * MORE_REPLICATES.get(name, 1))
        for name, cohort in NULL_CASES.items()
    ]
    show(rows, f"Rejections of a true null at level {LEVEL}, {replicates} replicates")


def _trend(rows: int, slope: float, seed: int) -> pd.DataFrame:
    """The hazard is exp(0.5 x1 + slope t x2), so the cumulative hazard can be inverted."""
    random = np.random.default_rng(seed)
    x1, x2, budget = (
        random.normal(size=rows),
        random.normal(size=rows),
        random.exponential(size=rows),
    )
    grown = 1 + slope * x2 * budget / np.exp(0.5 * x1)
    time = np.where(grown > 0, np.log(np.maximum(grown, 1e-300)) / (slope * x2), np.inf)
    censoring = random.uniform(0, 3, rows)
    outcome = {"time": np.minimum(time, censoring), "event": (time < censoring) * 1}
    return pd.DataFrame({"x1": x1, "x2": x2} | outcome)


def _score_p_values(frame: pd.DataFrame) -> list[float]:
    model = TimeVaryingCox(time="time", event="event", covariates=["x1", "x2"]).fit(frame)
    return list(model.constancy_["p_value"])


def _cox_zph_p_values(frames: list[pd.DataFrame]) -> np.ndarray:
    measure.WORK.mkdir(exist_ok=True)
    stacked = pd.concat(frame.assign(replicate=number) for number, frame in enumerate(frames))
    stacked.to_csv(path := measure.WORK / "power.csv", index=False)
    command = ["Rscript", measure.HERE / "schoenfeld.R", path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.loadtxt(io.StringIO(printed))[:, :2]


def power(replicates: int) -> None:
    cases = {
        "A trend, 150 rows": lambda seed: _trend(150, 0.55, seed),
        "A trend, 1,000 rows": lambda seed: _trend(1000, 0.18, seed),
        "Setting 3, γ = 0.5": lambda seed: frame_of(Simulation("3", 1000, 1, 2, 0.5, seed=seed)),
        "Setting 3, γ = 3": lambda seed: frame_of(Simulation("3", 1000, 1, 2, 3.0, seed=seed)),
    }
    rows = []
    for name, make in cases.items():
        frames = [make(seed) for seed in range(replicates)]
        p_values = {"Score test": np.array(in_parallel(_score_p_values, frames))}
        if measure.has_r_package("survival"):
            p_values["cox.zph"] = _cox_zph_p_values(frames)
        rates = {test: (values < LEVEL).mean(axis=0) for test, values in p_values.items()}
        rows.append({"Case": name} | {t: f"{x1:.3f} / {x2:.3f}" for t, (x1, x2) in rates.items()})
    show(rows, f"Size for the constant x1 / power for x2, {replicates} replicates")


def _unpenalised(cohort: Cohort) -> dict[str, float]:
    model = cohort.fit(smooth="none", basis=10)
    scores = model.compare(replace(cohort, rows=5000, seed=10**6 + cohort.seed).frame())
    return {
        "events": model.summary_["n_events"] / len(model.coefficients_),
        "loss": (scores["cox"] - scores["model"]) / scores["n_events"],
        "size": (model.summary()["p_constant"] < LEVEL).mean(),
    }


def events_per_coefficient(replicates: int) -> None:
    """What the unpenalised fit needs, which sets the default's threshold."""
    rows = []
    for count in (200, 450, 900, 1350, 1800, 2700):
        cohorts = [Cohort(count, 5, seed=seed) for seed in range(replicates)]
        found = pd.DataFrame(in_parallel(_unpenalised, cohorts))
        rows.append(
            {
                "Events per coefficient": f"{found['events'].mean():.0f}",
                "Median loss to Cox": f"{found['loss'].median():.3f}",
                "Share that lose over 0.05": f"{(found['loss'] > 0.05).mean():.2f}",
                "Size of the Wald test": f"{found['size'].mean():.3f}",
            }
        )
    show(
        rows,
        f"Unpenalised, K = 10, 5 constant effects; loss per new event; {replicates} replicates",
    )


PARTS = {part.__name__: part for part in (size, power, events_per_coefficient)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Default: all of {', '.join(PARTS)}.")
    parser.add_argument("--replicates", type=int, default=400)
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.replicates)
