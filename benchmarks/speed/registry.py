"""The paper's size: variants of its data, options that add passes, refreshing and predicting."""

import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..measure import WORK, data_file
from .bench import SAME_ESTIMATE, Bench, Fitted, largest_gap

_ROW_GROUP = 25_000
_NEW_PATIENTS = 20_000


def plain_fit(bench: Bench) -> Fitted:
    return bench.fit(bench.sizes.registry, keep_rows=True)


def registry(bench: Bench) -> None:
    simulation = bench.sizes.registry
    plain, versus = bench.against_released(simulation, turns=5, keep_rows=True)

    def row(name: str, run: Fitted) -> dict[str, Any]:
        return {
            "Case": name,
            "Seconds": run.seconds,
            "× dgemm": run.seconds / bench.dgemm_seconds,
            "Passes": run.summary["passes"],
            "Peak GiB": run.gib,
            "Partitions": f"{run.stored_bytes / 2**20:,.0f} MiB, {run.files} files",
        }

    rows = [row("Default options", plain) | versus]
    text = data_file(simulation, "csv")
    same_rows = {
        "`--workers 2`": bench.fit(simulation, "--workers", 2),
        f"From {text.stat().st_size / 1e9:.1f} GB of CSV": bench.fit(simulation, path=text),
    }
    assert all(largest_gap(plain, run) < SAME_ESTIMATE for run in same_rows.values())
    rows += [row(name, run) for name, run in same_rows.items()]
    rows.append(row("Rare binary covariates", bench.fit(replace(simulation, setting="2"))))
    many = replace(simulation, centers=bench.sizes.many_centers, unevenness=0.0)
    rows.append(row(f"{many.centers:,} centers", bench.fit(many)))
    title = f"Registry size; 450 GFLOP of dgemm took {bench.dgemm_seconds:.2f} s"
    bench.table("registry", title, rows)


def options(bench: Bench) -> None:
    simulation = bench.sizes.registry
    # The seed is the default. Naming it keeps this fit apart from those at other moments.
    fit, with_ids = partial(bench.fit, simulation), _with_ids(data_file(simulation))
    rivals = [("--seed", 0), ("--smooth", "select"), ("--smooth", "auto")]
    fits = [*(partial(fit, *given) for given in rivals), partial(fit, "--id", "id", path=with_ids)]
    plain, *smoothed, robust = bench.in_turn(fits, turns=5)

    def row(name: str, run: Fitted, outcome: str) -> dict[str, Any]:
        return {
            "Option": f"`{name}`",
            "Seconds": run.seconds,
            "× a plain fit": run.seconds / plain.seconds,
            "All passes": sum(entry["count"] for entry in run.passes),
            "Outcome": outcome,
        }

    rows = [row("--seed 0", plain, "A plain fit")]
    for smooth, run in zip(("select", "auto"), smoothed, strict=True):
        assert {"x2", "x4"} <= set(run.summary["varying"])
        freedom = run.read("effects.csv")["edf"].sum()
        rows.append(row(f"--smooth {smooth}", run, f"{freedom:.0f} degrees of freedom"))

    tests = robust.read("tests.csv").pivot(
        index=["term", "test"], columns="variance", values="statistic"
    )
    ratio = (tests["robust"] / tests["information"]).median()
    assert abs(ratio - 1) < 0.05 and largest_gap(plain, robust) < SAME_ESTIMATE
    rows.append(row("--id", robust, f"Robust tests are {ratio:.3f} of the model's"))

    run, versus = bench.against_released(simulation, "--basis", "cv", turns=1)
    rows.append(row("--basis cv", run, f"K = {run.summary['basis']}") | versus)
    bench.table("options", "Options at registry size", rows)


def _with_ids(source: Path) -> Path:
    if not (path := source.with_suffix(".ids.parquet")).exists():
        table = pq.read_table(source)
        _write(table.append_column("id", pa.array(np.arange(len(table)))), path)
    return path


def _write(table: pa.Table, path: Path) -> None:
    temporary = path.with_suffix(".tmp")
    pq.write_table(table, temporary, use_dictionary=["center"], row_group_size=_ROW_GROUP)
    temporary.replace(path)
    os.sync()


def refresh(bench: Bench) -> None:
    simulation, cold = bench.sizes.registry, plain_fit(bench)
    study = WORK / "studies" / "refreshed"
    shutil.copytree(cold.study, study, symlinks=True)
    os.sync()
    unchanged = bench.run("refresh", study)
    rows = [{"Case": "Refresh of an unchanged release", "Seconds": unchanged.seconds, "Passes": 0}]

    frame = pd.read_parquet(data_file(simulation))
    changed = frame.sample(frac=0.01, random_state=0).index
    others = next(replace(simulation, seed=1).chunks()).to_pandas().drop(columns="center")
    frame.loc[changed, list(others)] = others[: len(changed)].set_index(changed)
    _write(pa.Table.from_pandas(frame), release := WORK / "release.parquet")
    warm = bench.run("refresh", study, "--data", release, study=study)
    knots = ",".join(map(repr, warm.summary["interior_knots"]))
    assert largest_gap(warm, bench.fit(simulation, "--knots", knots, path=release)) < SAME_ESTIMATE
    name = "Refresh with 1% of rows changed"
    rows.append({"Case": name, "Seconds": warm.seconds, "Passes": warm.summary["passes"]})

    frame[:_NEW_PATIENTS].to_parquet(new := WORK / "new.parquet")
    out = WORK / "survival.csv"
    predicted = bench.run("predict", study, new, "--times", "0.5,1", "--out", out)
    assert pd.read_csv(out)["survival"].between(0, 1).sum() == 2 * _NEW_PATIENTS
    name = f"Predict {_NEW_PATIENTS:,} patients at two times"
    rows.append({"Case": name, "Seconds": predicted.seconds, "Passes": 1})
    bench.table("refresh", "Refresh and prediction at registry size", rows)
