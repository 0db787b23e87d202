"""The hashes and the order of stored rows, against plain Python."""

import mmap
import struct
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import ROLES, simulated

from tvcox.data_schema.coding import text_key
from tvcox.data_schema.partition import Partition
from tvcox.data_schema.study_file import build_spec
from tvcox.pipeline.execution.placement import Placement
from tvcox.pipeline.execution.resources import Resources
from tvcox.pipeline.ingest.release import read_release
from tvcox.pipeline.progress import Progress
from tvcox.tasks.ingest import build, hashing, ordering, returnable
from tvcox.tasks.ingest.readers import base

COVARIATES = ["dose", "age", "sex", "blood", "late"]


def cohort(rows=3000):
    """Heavy ties. `late` is 0 or 1 in the first chunks, whole in the next, and then real."""
    random = np.random.default_rng(3)
    late = random.integers(0, 2, rows) * np.repeat([1, -40_000, 3, 0.5], rows // 4)
    return pd.DataFrame(
        {
            "center": random.choice(["A", "B", "C"], rows, p=[0.9, 0.06, 0.04]),
            "time": random.choice([1.0, 2.5, 7.0, 9.0], rows, p=[0.1, 0.1, 0.1, 0.7]),
            "event": random.integers(0, 2, rows),
            "weight": random.integers(1, 3, rows),
            "dose": random.normal(size=rows).round(1),
            "age": random.integers(-3, 4, rows),
            "sex": random.integers(0, 2, rows),
            "blood": random.choice(["O", "A", "B"], rows),
            "late": late,
        }
    )


def encoded(row):
    values = (row[n] if n != "blood" else text_key(row[n]) for n in sorted(COVARIATES))
    outcome = (row["time"], row["event"], 0, row["weight"], 0, 0)
    return tuple(float(v) + 0.0 for v in (text_key(row["center"]), *outcome, *values))


def mix(value):
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
    return value ^ value >> 31


def row_hash(row):
    words = struct.unpack(f"{len(row)}Q", struct.pack(f"{len(row)}d", *row))
    return mix(sum(mix(word ^ mix(place)) for place, word in enumerate(words, 1)) % 2**64)


def stored_rows(folder, name, center):
    stored = Partition(folder / center.partition)
    rows = np.arange(*stored["starts"][center.place : center.place + 2])
    covariates = stored.read(rows)
    columns = {column: covariates.column(column) for column in COVARIATES}
    columns["blood"] = np.array(covariates.legend.levels[0])[columns["blood"] - 1]
    columns |= {field: stored[field][rows] for field in ("time", "event", "weight")}
    np.testing.assert_allclose(stored["means"][center.place], covariates.reals.mean(axis=0))
    return [encoded(row) for row in pd.DataFrame(columns).assign(center=name).to_dict("records")]


@pytest.mark.parametrize(("is_large", "cores"), [(False, 1), (True, 1), (True, 16)])
def test_hashes_and_order(tmp_path, monkeypatch, is_large, cores):
    monkeypatch.setattr(Resources, "of", lambda spec: Resources(cores, 2**33, None))
    monkeypatch.setattr(base, "CHUNK_CELLS", 1)
    block = 300 if is_large else 10**6
    if is_large:
        monkeypatch.setattr(build.Storage, "block_rows", block)
        monkeypatch.setattr(build, "LOAD_BYTES", 30_000)
        monkeypatch.setattr(hashing, "_COMPILED_FROM_CELLS", 0)
        monkeypatch.setattr(ordering, "_HALVED_FROM_ROWS", 0)
        monkeypatch.setattr(Resources, "spill_bytes", 20_000)
    frame, spec = cohort(), build_spec(ROLES | {"weights": "weight"})
    frame.loc[::17, "weight"] = 0  # These are dropped.
    with read_release(frame, spec, tmp_path, Placement(spec, tmp_path), Progress()) as release:
        release.write(release.manifest.centers, tmp_path, len(frame), least_rows=1000)
    frame = frame[frame.weight > 0]
    for name, center in release.manifest.centers.items():
        rows = [encoded(row) for row in frame[frame.center == name].to_dict("records")]
        assert center.content == f"{sum(map(row_hash, rows)) % 2**64:016x}"
        rows.sort(key=lambda row: (row[1], row_hash(row)))
        expected = [row for at in range(0, len(rows), block) for row in sorted(rows[at:][:block])]
        assert stored_rows(tmp_path, name, center) == expected
    assert {path.suffix for path in tmp_path.iterdir()} == {".part"}


@pytest.mark.parametrize("n_times", [1, 2, 50, 10**6])
def test_two_threads_sort_as_one_does(monkeypatch, n_times):
    monkeypatch.setattr(ordering, "_HALVED_FROM_ROWS", 0)
    random = np.random.default_rng(n_times)
    found = SimpleNamespace(
        time=random.integers(n_times, size=3000) / 7, center=random.integers(3, size=3000)
    )
    rows = np.flatnonzero(found.center > 0)
    expected = sorted(rows, key=lambda row: (found.center[row], found.time[row]))
    for has_spare_core in (False, True):
        assert ordering.by_time(found, rows, has_spare_core).tolist() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="Memory is returned only on Linux.")
@pytest.mark.parametrize("step", [1, 3])
def test_rows_are_freed_as_they_are_stored_and_no_sooner(tmp_path, monkeypatch, step):
    monkeypatch.setattr(returnable, "_PAGE", mmap.PAGESIZE)
    frame, spec = simulated(20_000, 40), build_spec(ROLES)
    with read_release(frame, spec, tmp_path, Placement(spec, tmp_path), Progress()) as release:
        [held] = [segment.open()[1]["reals"] for segment in release._crew.index.segments]
        names = list(release.manifest.centers)[::step]
        release.write(names, tmp_path, len(frame))
        assert (held == 0).mean() > 0.98
    for name in names:
        center = release.manifest.centers[name]
        stored = Partition(tmp_path / center.partition)
        reals = stored["reals"][slice(*stored["starts"][center.place : center.place + 2])]
        given = frame[frame.center == name].sort_values("time")[list(stored.legend.reals)]
        np.testing.assert_array_equal(reals, given)


def test_ingest_compiles_nothing(tmp_path):
    cohort(400).to_csv(tmp_path / "a.csv", index=False, quoting=2)
    code = f"""
from pathlib import Path
from numba.core.dispatcher import Dispatcher
Dispatcher._compile_for_args = lambda self, *_: exit(f"compiled {{self}}")
from tvcox.data_schema.study_file import build_spec
from tvcox.pipeline.ingest.release import Placement, Progress, read_release
spec, here = build_spec({ROLES}), Path()
with read_release("a.csv", spec, here, Placement(spec, here), Progress()) as release:
    release.write(release.manifest.centers, here, 400)
"""
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=tmp_path)
    assert ran.stderr == b""
    assert list(tmp_path.glob("*.part"))
