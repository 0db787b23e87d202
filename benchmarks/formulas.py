"""What formulas and imputations cost, and how their tests behave, on synthetic data.

Usage: python -m benchmarks.formulas [costs] [linearity] [pooling]
"""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tvcox import TimeVaryingCox
from tvcox.pipeline.simulation import Simulation
from tvcox.tasks.natural_spline import natural_spline

from . import measure
from .measure import FLAGS, WORK, show
from .replicates import frame_of, in_parallel

KIDNEY = Simulation("kidney", 1_000_000, 60, unevenness=0.8)
REGISTRY = Simulation("1", 347_668, 293, 164, unevenness=0.8)
FORMULA = "ns(recipient_age, 4) + ns(donor_age, 3) + log(bmi) + male * diabetes + ."
ROLES = {"time": "time", "event": "event", "center": "center"}
SETS = 5


def _fit(path: Path, *options: object) -> measure.Measured:
    shutil.rmtree(study := WORK / "study", ignore_errors=True)
    return measure.tvcox("fit", path, *FLAGS, "--out", study, *options, study=study)


def _in_turn(
    first: tuple, second: tuple, same: bool = True
) -> tuple[measure.Measured, measure.Measured]:
    """The fastest of three turns each. With `same`, both must reach one maximum."""
    runs, logliks = [], []
    for command in (first, second) * 3:
        runs.append(_fit(*command))
        logliks.append(runs[-1].summary["loglik"])
    assert not same or np.ptp(logliks) < 1e-2
    fastest = [min(runs[start::2], key=lambda run: run.seconds) for start in (0, 1)]
    return fastest[0], fastest[1]


def _by_hand(frame: pd.DataFrame) -> pd.DataFrame:
    for name, df in (("recipient_age", 4), ("donor_age", 3)):
        values = frame.pop(name).to_numpy()
        spline = natural_spline(tuple(np.quantile(values, np.linspace(0, 1, df + 1))))
        frame[[f"{name}_{piece}" for piece in range(df)]] = spline(values)
    return frame.assign(bmi=np.log(frame.bmi), both=frame.male * frame.diabetes)


def _write_stack(simulation: Simulation, columns: list[str], path: Path) -> None:
    """In a fifth of the rows, each set has its own draw of these columns."""
    frame, random = frame_of(simulation), np.random.default_rng(0)
    is_imputed = random.random((len(frame), len(columns))) < 0.2
    schema = pa.Schema.from_pandas(frame.assign(m=1), preserve_index=False)
    with pq.ParquetWriter(path, schema, use_dictionary=["center"]) as writer:
        for m in range(1, SETS + 1):
            values = frame[columns].to_numpy()
            drawn = values + 0.5 * values.std(axis=0) * random.normal(size=values.shape)
            one = frame.assign(
                **dict(zip(columns, np.where(is_imputed, drawn, values).T, strict=True)), m=m
            )
            writer.write_table(pa.Table.from_pandas(one, schema, preserve_index=False), 2**16)


def costs() -> None:
    WORK.mkdir(exist_ok=True, parents=True)
    _by_hand(frame_of(KIDNEY)).to_parquet(by_hand := WORK / "by-hand.parquet")
    _fit(measure.data_file(replace(KIDNEY, rows=400_000)))  # Compiles.
    plain, formula = _in_turn((by_hand,), (measure.data_file(KIDNEY), "--formula", FORMULA))
    pairs = {"Kidney, a formula against its 21 columns": (plain, formula)}
    stacks = {"Kidney": (KIDNEY, ["bmi", "donor_age"]), "Registry": (REGISTRY, ["x1", "x2", "x7"])}
    for name, (simulation, columns) in stacks.items():
        _write_stack(simulation, columns, stack := WORK / "stack.parquet")
        commands = (measure.data_file(simulation),), (stack, "--imputation", "m")
        pairs[f"{name}, five imputations against one set"] = _in_turn(*commands, same=False)
        stack.unlink()
    rows = [
        {
            "Case": name,
            "Base s": a.seconds,
            "s": b.seconds,
            "Ratio": b.seconds / a.seconds,
            "GiB": b.gib,
        }
        for name, (a, b) in pairs.items()
    ]
    show(rows, "Whole processes")


def _curved(case: tuple[float, int]) -> list[bool]:
    """x has a constant effect, with a square term. The effect of z is linear, and grows."""
    bend, seed = case
    random = np.random.default_rng(seed)
    x, z = random.normal(size=(2, 3000))
    budget = random.exponential(size=len(x)) / np.exp(0.7 * x + bend * x**2)
    time = np.log(np.maximum(1 + 0.6 * z * budget, 1e-300)) / (0.6 * z)
    frame = pd.DataFrame(
        {"center": "A", "time": time.clip(max=2), "event": time < 2, "x": x, "z": z}
    )
    straight, spline = (
        TimeVaryingCox(formula=f).fit(frame, **ROLES) for f in ("x + z", "ns(x, 4) + z")
    )
    advised = {
        c
        for n in straight.summary_["notices"]
        if n["code"] == "not_linear"
        for c in n["fields"]["columns"]
    }
    linear = spline.tests_.query("test == 'linear' and variance == 'information'").p_value.item()
    return [
        "x" in straight.summary_["varying"],
        "x" in advised,
        "z" in advised,
        spline.constancy_.p_value[0] < 0.05,
        linear < 0.05,
    ]


def linearity(replicates: int = 100) -> None:
    names = [
        "x seems to vary",
        "ns advised for x",
        "ns advised for z",
        "ns(x, 4) seems to vary",
        "Not linear, by Wald",
    ]
    rows = []
    for bend in (0.0, 0.3):
        shares = np.mean(in_parallel(_curved, [(bend, seed) for seed in range(replicates)]), axis=0)
        rows.append({"Square term": bend} | dict(zip(names, shares, strict=True)))
    show(rows, f"Shares of {replicates} replicates")


def _pooled(frame: pd.DataFrame) -> list[float]:
    model = TimeVaryingCox(basis=6, imputation=".imp").fit(frame.drop(columns="replicate"), **ROLES)
    wald = model.tests_.query("term == 'x1' and test == 'constant'").p_value.item()
    early, late = model.curves([2 / 3, 2]).query("term == 'x1'").estimate
    return [model.constancy_.p_value[0] < 0.05, wald < 0.05, early - late]


def pooling(replicates: int = 200) -> None:
    """Setting 3, with the effect that may vary as x1, and 30% of it missing."""
    WORK.mkdir(exist_ok=True, parents=True)
    rows, raw, stacked = [], WORK / "incomplete.csv", WORK / "imputed.csv"
    for gamma, recipe in ((0.0, "varying"), (0.3, "varying"), (0.3, "usual")):
        frames = []
        for seed in range(replicates):
            frame = frame_of(Simulation("3", 1500, 1, 2, gamma, seed=seed))
            is_known = np.random.default_rng([1, seed]).random(len(frame)) > 0.3
            frames.append(frame.assign(x1=frame.x2.where(is_known), x2=frame.x1, replicate=seed))
        pd.concat(frames).to_csv(raw, index=False)
        subprocess.run(["Rscript", measure.HERE / "impute.R", raw, stacked, recipe], check=True)
        stacks = [stack for _, stack in pd.read_csv(stacked).groupby("replicate")]
        score, wald, change = np.mean(in_parallel(_pooled, stacks), axis=0)
        rows.append(
            {
                "True change": 2 * gamma,
                "Imputed": recipe,
                "Score test": score,
                "Wald test": wald,
                "Estimated change": change,
            }
        )
    show(rows, f"Rejections at 0.05 in {replicates} replicates")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["costs", "linearity", "pooling"]:
        {"costs": costs, "linearity": linearity, "pooling": pooling}[part]()
