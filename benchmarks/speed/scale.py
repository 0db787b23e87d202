"""One center on many workers, 100 million rows, and what an estimate for more workers needs."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from .. import measure
from .bench import FULL, SAME_ESTIMATE, Bench, Fitted, kidney_of, largest_gap, one_center_of

_ESTIMATED_WORKERS = 100
_TWO_WORKERS = ("--workers", 2)


def _row(name: str, run: Fitted) -> dict[str, Any]:
    passes = run.summary["passes"]
    return {"Case": name, "Seconds": run.seconds, "Passes": passes, "Peak GiB": run.gib}


def one_center(bench: Bench) -> None:
    smaller, larger = map(one_center_of, bench.sizes.one_center[-2:])
    run, versus = bench.against_released(smaller, turns=5)
    fits = [partial(bench.fit, larger, "--workers", workers) for workers in (1, 2)]
    one, two = bench.in_turn(fits, turns=5)
    small = bench.fit(larger, "--workers", 1, "--memory-limit", "512MiB")
    rows = [_row(f"{smaller.rows:,} rows", run) | versus]
    rows.append(_row(f"{larger.rows:,} rows, `--workers 1`", one))
    for name, run in (("`--workers 2`", two), ("One worker of 512 MiB", small)):
        assert largest_gap(one, run) < 1e-6
        rows.append(_row(name, run) | {"Times as fast": one.seconds / run.seconds})
    title = "One center, P = 20. The last two rows are against `--workers 1`"
    bench.table("one_center", title, rows)


def _kidney_fit(bench: Bench, rows: int) -> Fitted:
    limit = ("--memory-limit", "1500MiB") if rows == bench.sizes.kidney[-1] else ()
    return bench.fit(kidney_of(rows), *_TWO_WORKERS, *limit)


def kidney(bench: Bench) -> None:
    def row(count: int, run: Fitted) -> dict[str, Any]:
        return _row(f"{count:,} rows", run) | {
            "Ingest, s": run.ingest_seconds,
            "Largest center": f"{run.read('centers.csv')['rows'].max():,}",
            "Stored GiB": run.stored_bytes / 2**30,
            "Scratch / stored": run.scratch_bytes / run.stored_bytes,
        }

    fewer, more = bench.sizes.kidney[-2:]
    title = "Kidney setting, `--workers 2`. The last row has `--memory-limit 1500MiB`"
    first, versus = bench.against_released(kidney_of(fewer), *_TWO_WORKERS, turns=3)
    rows = [row(fewer, first) | versus]
    bench.table("kidney", title, rows)
    second = _kidney_fit(bench, more)
    growth = {
        "× the row above": second.seconds / first.seconds,
        "× its mean turn": second.seconds / bench.mean_seconds(first),
    }
    rows.append(row(more, second) | growth)
    bench.table("kidney", title, rows)


def scaling(bench: Bench) -> None:
    *alone, shared = map(one_center_of, bench.sizes.one_center)
    series = {
        "One center, P = 20": [*map(bench.fit, alone), bench.fit(shared, *_TWO_WORKERS)],
        "Kidney setting, two workers": [_kidney_fit(bench, rows) for rows in bench.sizes.kidney],
    }
    figure, rows = Figure((6.4, 3.8), layout="constrained"), []
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="Rows", ylabel="Seconds, whole process"
    )
    for name, runs in series.items():
        counts = [run.summary["n_rows"] for run in runs]
        axes.plot(counts, [run.seconds for run in runs], "o-", label=name)
        rows += [_row(f"{name}, {n:,} rows", run) for n, run in zip(counts, runs, strict=True)]
    axes.plot([1e6, 1e8], [1, 100], ":", color="0.4", label="Slope of linear growth")
    axes.legend(frameon=False)
    figure.savefig(
        (measure.IMAGES if bench.sizes is FULL else measure.WORK) / "scaling.png", dpi=110
    )
    bench.table("scaling", "Points of the figure", rows)


def _sum(run: Fitted, key: str) -> float:
    return sum(entry[key] for entry in run.passes)


def _round_seconds(run: Fitted) -> float:
    """Scheduling and transfer, for one round of tasks."""
    return (_sum(run, "seconds") - _sum(run, "kernel_seconds")) / _sum(run, "rounds")


def rounds(bench: Bench) -> None:
    """With more workers than cores the overhead is inflated, so the estimate errs long."""
    count, rows = bench.sizes.kidney[-3 if bench.sizes is FULL else 0], []
    runs = {
        workers: bench.fit(kidney_of(count), "--workers", workers)
        for workers in bench.sizes.workers
    }
    for workers, run in runs.items():
        assert largest_gap(run, runs[2]) < SAME_ESTIMATE
        rows.append({"Workers": workers, "Overhead of a round, ms": 1e3 * _round_seconds(run)})
    bench.table("rounds", f"Kidney setting, {count:,} rows", rows)

    largest, most = _kidney_fit(bench, bench.sizes.kidney[-1]), max(runs)
    stages, share = largest.read("timing.json")["stages"], 2 / _ESTIMATED_WORKERS
    in_passes = _sum(largest, "all_kernel_seconds") / 2
    overhead = _sum(largest, "rounds") * _round_seconds(runs[most]) * _ESTIMATED_WORKERS / most
    reading = largest.ingest_seconds + stages["Checking columns"]
    measured_overhead = _sum(largest, "seconds") - in_passes
    rest = largest.seconds - reading - _sum(largest, "seconds")
    parts = {
        "Reading, storing and checking": (reading, reading * share),
        "Tasks of the passes": (in_passes, in_passes * share),
        f"Scheduling and waiting, in {_sum(largest, 'rounds')} rounds": (
            measured_overhead,
            overhead,
        ),
        "Starting, the driver's own work, and the report": (rest, rest),
    }
    parts["In all"] = (largest.seconds, sum(estimate for _, estimate in parts.values()))
    rows = [
        {"Part": name, "2 workers, s": measured, f"{_ESTIMATED_WORKERS} workers, s": estimate}
        for name, (measured, estimate) in parts.items()
    ]
    bench.table("estimate", f"Measured and estimated, {largest.summary['n_rows']:,} rows", rows)
