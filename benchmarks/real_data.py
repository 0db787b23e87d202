"""The default and --smooth select on public data sets, against plain Cox on held-out rows.

Needs R, and the packages that public_data.R names. Usage: python -m benchmarks.real_data
"""

import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tvcox import InputError, TimeVaryingCox

from . import measure
from .measure import show
from .replicates import in_parallel

FOLDS = 5
MODELS = {"Default": None, "select": "select"}
RATIOS = ["average_hr", "early_hr", "late_hr", "hr_change", "cox_hr"]


def _model(frame: pd.DataFrame, smooth: str | None) -> TimeVaryingCox:
    roles = {role: role for role in ("time", "event", "center", "entry", "id") if role in frame}
    numbers = {
        name: {"type": "number"} for name in frame.select_dtypes("number") if name not in roles
    }
    return TimeVaryingCox(smooth=smooth, columns=numbers, **roles)


def _held_out(frame: pd.DataFrame, smooth: str | None) -> list[dict[str, float]]:
    """Folds go by id. A level that training lacks is dropped; a fold that is refused is skipped."""
    units = pd.factorize(frame["id"])[0] if "id" in frame else np.arange(len(frame))
    folds = np.random.default_rng(0).permutation(units.max() + 1)[units] % FOLDS
    scores = []
    for fold in range(FOLDS):
        training, held = frame[folds != fold], frame[folds == fold]
        for name in frame.select_dtypes(exclude="number"):
            held = held[held[name].isin(training[name])]
        try:
            scores.append(_model(frame, smooth).fit(training).compare(held))
        except InputError:
            continue
    return scores


def _try(path: Path) -> dict[str, object]:
    frame = pd.read_csv(path)
    row: dict[str, object] = {"Data": path.stem, "Events": frame["event"].sum()}
    _model(frame, None).fit(frame)  # Loads the compiled code.
    for name, smooth in MODELS.items():
        started = time.process_time()
        model = _model(frame, smooth).fit(frame)
        seconds = time.process_time() - started
        if smooth is None:
            row |= {"Terms": len(model.terms_), "Default is": model.summary_["smooth"]}
        ratios, scores = model.summary()[RATIOS], pd.DataFrame(_held_out(frame, smooth))
        losses = scores["cox"] - scores["model"]
        row |= {
            f"{name}: converged": model.converged_,
            f"{name}: seconds": seconds,
            f"{name}: largest ratio": np.exp(np.abs(np.log(ratios)).max().max()),
            f"{name}: loss": losses.sum() / scores["n_events"].sum(),
            f"{name}: worst fold": (losses / scores["n_events"]).max(),
        }
    return row


if __name__ == "__main__":
    folder = measure.WORK / "public"
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["Rscript", measure.HERE / "public_data.R", folder], check=True)
    table = pd.DataFrame(in_parallel(_try, sorted(folder.glob("*.csv"))))
    show(table, f"Loss to plain Cox in held-out log partial likelihood per event, {FOLDS} folds")
    overview = [
        {
            "Fit": name,
            "Converged": table[f"{name}: converged"].sum(),
            "Slowest, CPU seconds": table[f"{name}: seconds"].max(),
            "Largest ratio or inverse": table[f"{name}: largest ratio"].max(),
            "Worst loss": table[f"{name}: loss"].max(),
            "Median loss": table[f"{name}: loss"].median(),
            "Gains over 0.01": (table[f"{name}: loss"] < -0.01).sum(),
        }
        for name in MODELS
    ]
    selected = (table["Default is"] == "select").sum()
    show(overview, f"{len(table)} data sets; the default is select on {selected}")
