"""Speed and memory. Usage: python -m benchmarks.speed [CASE ...]"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tvcox import TimeVaryingCox, load
from tvcox.pipeline.simulation import Simulation

from . import measure
from .measure import FLAGS, WORK, data_file, fit, show, tvcox

REGISTRY = Simulation("1", 347_668, 293, 164, unevenness=0.8)


def best_of_two(simulation: Simulation, *options: object) -> measure.Measured:
    return min((fit(simulation, *options) for _ in range(2)), key=lambda run: run.seconds)


def registry() -> None:
    """The paper's size, its variants, and ten times it."""
    unit, rows = measure.dgemm_seconds(), []

    def record(name: str, run: measure.Measured, same_data: bool = False) -> None:
        summary = run.summary
        assert not same_data or abs(summary["loglik"] - loglik) < 1e-3
        rows.append(
            {
                "Case": name,
                "Seconds": run.seconds,
                "x dgemm": run.seconds / unit,
                "x first row": run.seconds / first.seconds,
                "Passes": summary["passes"],
                "Peak GiB": run.gib,
                "Study MiB": sum(f.stat().st_size for f in run.study.glob("partitions/*")) // 2**20,
                "Files": len(list(run.study.glob("partitions/*"))),
            }
        )

    first = best_of_two(REGISTRY)
    loglik, report = (
        first.summary["loglik"],
        first.read("timing.json")["stages"]["Writing the report"],
    )
    record("Default options", first)
    for workers in (1, 2):
        record(f"--workers {workers}", best_of_two(REGISTRY, "--workers", workers), True)
    with tempfile.TemporaryDirectory() as cache:
        record("First run, compiling", fit(REGISTRY, NUMBA_CACHE_DIR=cache), True)
    record("From CSV", fit(REGISTRY, suffix="csv"), True)
    record("--smooth auto", fit(REGISTRY, "--smooth", "auto"))
    record("Rare binary covariates", best_of_two(replace(REGISTRY, setting="2")))
    record("20,000 centers", best_of_two(replace(REGISTRY, centers=20_000, unevenness=0.0)))
    limits = ("--workers", 2, "--memory-limit", "1GiB")
    record(
        "Ten times the rows, 2 workers of 1 GiB", fit(replace(REGISTRY, rows=3_476_680), *limits)
    )
    show(rows, f"Registry size. dgemm: {unit:.2f} s; report: {report:.2f} s; {measure.machine()}")


def refresh() -> None:
    cold = fit(REGISTRY)
    rows = [{"Case": "Cold fit", "Seconds": cold.seconds, "Passes": cold.summary["passes"]}]
    rows.append({"Case": "Unchanged", "Seconds": tvcox("refresh", cold.study).seconds, "Passes": 0})
    frame = pd.read_parquet(data_file(REGISTRY))
    changed = frame.sample(frac=0.01, random_state=0).index
    others = next(replace(REGISTRY, seed=1).chunks()).to_pandas().drop(columns="center")
    frame.loc[changed, list(others)] = others[: len(changed)].set_index(changed)
    frame.to_parquet(
        release := WORK / "release.parquet", use_dictionary=False, row_group_size=25_000
    )
    os.sync()
    warm = tvcox("refresh", cold.study, "--data", release, study=cold.study)
    rows.append(
        {"Case": "1% of rows changed", "Seconds": warm.seconds, "Passes": warm.summary["passes"]}
    )
    fresh = TimeVaryingCox(knots=warm.summary["interior_knots"])
    fresh.fit(frame, time="time", event="event", center="center")
    gap = (
        fresh.coefficients_["estimate"] - load(cold.study).coefficients_["estimate"]
    ) / fresh.coefficients_["se"]
    assert gap.abs().max() < 0.02
    frame[:20_000].to_parquet(new := WORK / "new.parquet")
    predicted = tvcox(
        "predict", cold.study, new, "--times", "0.5,1", "--out", WORK / "survival.csv"
    )
    assert pd.read_csv(WORK / "survival.csv")["survival"].between(0, 1).sum() == 40_000
    rows.append(
        {"Case": "Predict 20,000 patients at 2 times", "Seconds": predicted.seconds, "Passes": 1}
    )
    show(rows, "Refresh and prediction at registry size")


def _estimator_seconds(simulation: Simulation) -> float:
    frame, times = pd.read_parquet(data_file(simulation)), []
    for _ in range(6):
        started = time.perf_counter()
        model = TimeVaryingCox().fit(frame, time="time", event="event", center="center")
        times.append(time.perf_counter() - started)
    assert abs(model.loglik_ - load(WORK / "study").loglik_) < 1e-3
    return float(np.median(times[1:]))


def peers() -> None:
    _race(
        ("surtvep", Simulation("1", 40_000, 1, 20), False),
        ("surtvep", Simulation("1", 10_000, 10, 20), True),
        ("tt", Simulation("1", 2_000, 10, 10), True),
    )


def wide_peer() -> None:
    """Apart from the others, because the peer takes over ten minutes."""
    _race(("surtvep", Simulation("1", 20_000, 17, 164), False))


def _race(*cases: tuple[str, Simulation, bool]) -> None:
    """A peer's time is its fitting call alone; ours is the whole process unless marked."""
    rows = []
    for peer, simulation, call_alone in cases:
        run = best_of_two(simulation)
        ours = _estimator_seconds(simulation) if call_alone else run.seconds
        name = (
            f"{simulation.rows:,} rows, {simulation.centers} centers, P = {simulation.covariates}"
        )
        rows.append(
            {"Case": name + ", estimator call" * call_alone, "tvcox, s": ours, "Peer": peer}
        )
        if measure.has_r_package("surtvep" if peer == "surtvep" else "survival"):
            knots = ",".join(map(repr, run.summary["interior_knots"]))
            command = [
                "Rscript",
                measure.HERE / "peers.R",
                peer,
                data_file(simulation, "csv"),
                knots,
            ]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            seconds, *theta = map(float, printed.strip().splitlines()[-1].split())
            coefficients = run.read("coefficients.csv")
            gap = ((coefficients["estimate"] - theta) / coefficients["se"]).abs().max()
            rows[-1] |= {"Peer, s": seconds, "Ratio": seconds / ours, "Largest gap, SE": gap}
    show(rows, "Peers (those that are not installed are skipped)")


def scaling() -> None:
    rows, figure = [], Figure((6.4, 3.8), layout="constrained")
    ax = figure.add_subplot(
        xscale="log", yscale="log", xlabel="Rows", ylabel="Seconds, whole process"
    )
    series = {
        "One center, P = 20": [Simulation("1", n, 1, 20) for n in (10**4, 10**5, 10**6, 3 * 10**6)],
        "293 centers, P = 164": [replace(REGISTRY, rows=n) for n in (34_767, 347_668, 1_043_004)],
    }
    for name, simulations in series.items():
        runs = [(s.rows, (run := fit(s)).seconds, run.summary["passes"]) for s in simulations]
        rows += [{"Case": name, "Rows": f"{n:,}", "Seconds": s, "Passes": p} for n, s, p in runs]
        ax.plot([run[0] for run in runs], [run[1] for run in runs], "o-", label=name)
    ax.plot([1e5, 3e6], [0.8, 24], ":", color="0.4", label="Slope of linear growth")
    ax.legend(frameon=False)
    figure.savefig(measure.IMAGES / "scaling.png", dpi=110)
    show(rows, "Scaling with default options")


def memory() -> None:
    rows, center = [], replace(REGISTRY, rows=1_000_000, centers=1)
    logliks = []
    for name, options in (
        ("One center of 1.2 GiB, no limit", ("--workers", 0)),
        ("The same, one worker of 512 MiB", ("--workers", 1, "--memory-limit", "512MiB")),
    ):
        run = fit(center, *options)
        logliks.append(run.summary["loglik"])
        rows.append({"Case": name, "Seconds": run.seconds, "Peak GiB": run.gib})
    assert abs(logliks[0] - logliks[1]) < 1e-3

    wide, study = data_file(Simulation("1", 5000, 5, 3000)), WORK / "study"
    command = ["fit", wide, *FLAGS, "--basis", 10, "--out", study, "--overwrite"]
    run = tvcox(
        *command, "--solver", "mmsa-stepwise", "--stop", "paper", "--tol", 1e-4, study=study
    )
    assert run.read("effects.csv").set_index("term")["selected"][["x1", "x3", "x5"]].all()
    name = f"P = 3,000, 5,000 rows, {run.summary['steps']} stepwise steps"
    rows.append({"Case": name, "Seconds": run.seconds, "Peak GiB": run.gib})
    run = tvcox(*command, code=2)
    rows.append(
        {"Case": "The same with mmsa: refused", "Seconds": run.seconds, "Peak GiB": run.gib}
    )

    for count in (18_000, 180_000):
        path = data_file(Simulation("1", count, 50, 400), "csv")
        run = tvcox("check", path, *FLAGS, "--covariates", "x1,x2,x3,x4,x5,x6,x7,x8")
        name = f"Check 8 of 400 columns in {path.stat().st_size / 1e9:.2f} GB of text"
        rows.append({"Case": name, "Seconds": run.seconds, "Peak GiB": run.gib})
    run = min((tvcox("--help") for _ in range(3)), key=lambda run: run.seconds)
    show([*rows, {"Case": "tvcox --help", "Seconds": run.seconds}], "Memory")


def passes() -> None:
    """With more workers than cores, the kernel's time is inflated; the overheads are the point."""
    rows = []
    for workers in (2, 8, 16):
        timing = fit(REGISTRY, "--workers", workers, "--memory-limit", "1GiB").read("timing.json")
        fitting = [entry for entry in timing["passes"] if entry["purpose"] == "fit"]
        count = sum(entry["count"] for entry in fitting)
        driver = (timing["stages"]["Fitting"] - sum(entry["seconds"] for entry in fitting)) / count
        rows += [
            {
                "Workers": workers,
                "Pass": entry["kind"],
                "Kernel, s": entry["kernel_seconds"] / entry["count"],
                "Transfer and scheduling, s": (entry["seconds"] - entry["kernel_seconds"])
                / entry["count"],
                "Driver, s (mean)": driver,
            }
            for entry in fitting
        ]
    show(rows, "Time per pass at registry size")


def choices() -> None:
    """Options that add passes, at registry size."""
    rows = []
    for options in (("--basis", "cv"), ("--stop", "cv")):
        path, study = data_file(REGISTRY), WORK / "study"
        run = tvcox("fit", path, *FLAGS, *options, "--out", study, "--overwrite", study=study)
        summary, effects = run.summary, run.read("effects.csv")
        assert summary["converged"] and effects["selected"][:5].all()
        chosen = f"K = {summary['basis']}, {effects['selected'].sum()} terms selected"
        rows.append({"Case": " ".join(options), "Seconds": run.seconds, "Outcome": chosen})
    frame = pd.read_parquet(data_file(REGISTRY))
    frame.assign(id=frame.index).to_parquet(path := WORK / "release.parquet", use_dictionary=False)
    run = tvcox("fit", path, *FLAGS, "--id", "id", "--out", study, "--overwrite", study=study)
    tests = run.read("tests.csv").pivot(
        index=["term", "test"], columns="variance", values="statistic"
    )
    ratio = (tests["robust"] / tests["information"]).median()
    assert abs(ratio - 1) < 0.05
    rows.append({"Case": "--id", "Seconds": run.seconds, "Outcome": f"robust / model {ratio:.3f}"})
    show(rows, "Cross-validation and robust variance at registry size")


CASES = {
    c.__name__: c for c in (registry, refresh, peers, wide_peer, scaling, memory, passes, choices)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for setting in ("1", "2"):  # Compiles every kernel that the cases use.
        fit(Simulation(setting, 60_000, 5, 66), "--basis", 7)
    for case in sys.argv[1:] or CASES:
        CASES[case]()
