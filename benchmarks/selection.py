"""The error and the coverage of --smooth select, on synthetic data.

Usage: python -m benchmarks.selection [PART ...]
"""

import io
import subprocess
import sys
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd

from tvcox.pipeline.simulation import Simulation

from . import measure
from .measure import show
from .replicates import GRID, fit, frame_of, in_parallel, mean_and_error, on_grid


def _bam(frame: pd.DataFrame) -> np.ndarray:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        command = ["Rscript", measure.HERE / "bam.R", file.name]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.loadtxt(io.StringIO(printed))


def _errors(simulation: Simulation) -> dict[str, float]:
    frame, truth = frame_of(simulation), simulation.true_effects(GRID)
    curves = {smooth: on_grid(fit(frame, smooth=smooth)) for smooth in ("select", "auto")}
    curves["bam"] = _bam(frame)
    return {name: np.square(values - truth).mean() for name, values in curves.items()}


def error() -> None:
    """On other seeds than those that the prior's constants were set on. Needs R's mgcv."""
    rows = []
    for P, count in ((5, 40), (20, 20)):
        simulations = [Simulation("2", 10_000, 10, P, seed=1000 + seed) for seed in range(count)]
        found = pd.DataFrame(in_parallel(_errors, simulations))
        rows.append(
            {"P": P, "Replicates": count}
            | {name: mean_and_error(values) for name, values in found.items()}
            | {"select over bam": found["select"].mean() / found["bam"].mean()}
        )
    show(rows, "IMSE on (0, 3) in Setting 2, 10,000 rows")


COVERAGE_CASES = {
    "Setting 3, 1,000 rows, no change": (Simulation("3", 1000, 1, 2, 0.0), 300),
    "Setting 3, 1,000 rows, γ = 0.1": (Simulation("3", 1000, 1, 2, 0.1), 300),
    "Setting 3, 1,000 rows, γ = 0.25": (Simulation("3", 1000, 1, 2, 0.25), 300),
    "Setting 3, 1,000 rows, γ = 0.5": (Simulation("3", 1000, 1, 2, 0.5), 300),
    "Setting 3, 1,000 rows, γ = 1": (Simulation("3", 1000, 1, 2, 1.0), 300),
    "Setting 1, 10,000 rows": (Simulation("1", 10_000, 10, 5), 150),
    "Setting 2, 10,000 rows": (Simulation("2", 10_000, 10, 5), 150),
}
_PREDICTED_AT = np.array([0.5, 1.0, 2.0])


def _true_survival(simulation: Simulation, patients: np.ndarray) -> np.ndarray:
    """The baseline hazard of the paper's settings is 0.5."""
    step = 0.001
    times = np.arange(step / 2, _PREDICTED_AT[-1], step)
    hazards = np.cumsum(0.5 * np.exp(patients @ simulation.true_effects(times)), axis=1) * step
    return np.exp(-hazards[:, np.round(_PREDICTED_AT / step).astype(int) - 1]).ravel()


def _coverage(simulation: Simulation) -> dict[str, float]:
    frame = frame_of(simulation)
    model = fit(frame, smooth="select")
    curves, sizes = model.curves(), model.summary()
    truth = simulation.true_effects(curves["time"].unique()).ravel()
    inside = (
        ((curves["lower"] <= truth) & (truth <= curves["upper"])).groupby(curves["term"]).mean()
    )
    in_band = (curves["band_lower"] <= truth) & (truth <= curves["band_upper"])
    in_band = in_band.groupby(curves["term"]).all()
    average = np.exp(simulation.true_effects(frame["time"][frame["event"] == 1].to_numpy()).mean(1))
    in_average = (sizes["average_lower"] <= average) & (average <= sizes["average_upper"])
    new = frame_of(replace(simulation, rows=50, seed=10**6 + simulation.seed))
    predicted = model.predict_survival(new.assign(center=frame["center"][0]), _PREDICTED_AT)
    survival = _true_survival(simulation, new[model.terms_].to_numpy())
    changing = sizes.index.intersection(["x2", "x4"])
    return {
        "Held constant": (sizes["hr_change"][changing] == 1).mean(),
        "Average": in_average[changing].mean(),
        "Pointwise": inside[changing].mean(),
        "Band": in_band[changing].mean(),
        "Others, pointwise": inside.drop(changing).mean(),
        "Others, band": in_band.drop(changing).mean(),
        "Survival": ((predicted["lower"] <= survival) & (survival <= predicted["upper"])).mean(),
    }


def coverage() -> None:
    rows = []
    for name, (simulation, count) in COVERAGE_CASES.items():
        simulations = [replace(simulation, seed=seed) for seed in range(count)]
        means = pd.DataFrame(in_parallel(_coverage, simulations)).mean()
        rows.append({"Case": name, "Replicates": count} | means.map("{:.2f}".format).to_dict())
    show(rows, "Coverage of 95% intervals; the first four columns are for x2 and x4")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("error", "coverage"):
        {"error": error, "coverage": coverage}[part]()
