"""Type I error, coverage and smoothing. Usage: python -m benchmarks.calibration [PART ...]"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from tvcox.pipeline.simulation import Simulation

from .measure import show
from .replicates import EARLY, GRID, fit, frame_of, in_parallel, mean_and_error, on_grid

CASES = [
    (Simulation("1", 10_000, 10, 10), 500, "none"),
    (Simulation("3", 10_000, 10, 2), 2000, "none"),
    (Simulation("2", 10_000, 10, 10), 250, "none"),
    (Simulation("1", 1000, 1, 10), 250, "none"),
    (Simulation("3", 1000, 1, 2), 1000, "none"),
    (Simulation("2", 1000, 1, 10), 250, "none"),
    (Simulation("1", 10_000, 10, 10), 250, "auto"),
    (Simulation("2", 10_000, 10, 10), 250, "auto"),
]


def _calibrate(case: tuple[Simulation, str]) -> dict[str, float]:
    simulation, smooth = case
    model = fit(frame_of(simulation), smooth=smooth)
    curves = model.curves()
    truth = simulation.true_effects(curves["time"].unique()).ravel()
    in_band = (curves["band_lower"] <= truth) & (truth <= curves["band_upper"])
    tests = model.tests_.query("test == 'constant' and term not in ('x2', 'x4')")
    rejected = (tests["p_value"] < 0.05).groupby(tests["variance"]).mean()
    return {
        "Size, information": rejected["information"],
        "Size, V": rejected["V"],
        "Pointwise": ((curves["lower"] <= truth) & (truth <= curves["upper"])).mean(),
        "Simultaneous": in_band.groupby(curves["term"]).all().mean(),
        "null terms": tests["term"].nunique(),
        "converged": model.converged_,
    }


def tests() -> None:
    rows = []
    for simulation, count, smooth in CASES:
        cases = [(replace(simulation, seed=seed), smooth) for seed in range(count)]
        found = pd.DataFrame(in_parallel(_calibrate, cases))
        name = f"Setting {simulation.setting}, {simulation.rows:,} rows" + ", smoothed" * (
            smooth != "none"
        )
        rows.append(
            {"Case": name, "Replicates": count, "Null terms": found.pop("null terms").sum()}
            | {"Not converged": count - found.pop("converged").sum()}
            | {column: f"{v.mean():.3f} ({v.sem():.3f})" for column, v in found.items()}
        )
    show(rows, "Level 0.05 and 95% bands over all event times; Monte Carlo errors in brackets")


def _errors(simulation: Simulation) -> dict[str, float]:
    frame, truth = frame_of(simulation), simulation.true_effects(GRID)
    models = {"paper": fit(frame, stop="paper", eta=1), "auto": fit(frame, smooth="auto")}
    squares = {name: np.square(on_grid(model) - truth) for name, model in models.items()}
    errors = {name: values.mean() for name, values in squares.items()}
    return errors | {f"{name} early": values[:, EARLY].mean() for name, values in squares.items()}


def smoothing() -> None:
    rows = []
    for count, P in ((10_000, 5), (10_000, 20), (10_000, 50), (1000, 5), (1000, 20)):
        simulations = [Simulation("2", count, count // 1000, P, seed=seed) for seed in range(40)]
        found = pd.DataFrame(in_parallel(_errors, simulations))
        rows.append(
            {
                "Rows": f"{count:,}",
                "P": P,
                "Paper's rule": mean_and_error(found["paper"]),
                "--smooth auto": mean_and_error(found["auto"]),
                "Ratio": found["auto"].mean() / found["paper"].mean(),
                "Ratio of medians": found["auto"].median() / found["paper"].median(),
                "Ratio on (0, 2.5)": found["auto early"].mean() / found["paper early"].mean(),
            }
        )
    show(rows, "IMSE on (0, 3) in Setting 2, 40 replicates")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("tests", "smoothing"):
        {"tests": tests, "smoothing": smoothing}[part]()
