"""Imputed sets that are held and stored as changes come back as they were given."""

import mmap

import numpy as np
import pandas as pd
import pytest
from support import ROLES

from tvcox.data_schema.changed_cells import ChangedCells
from tvcox.data_schema.partition import Partition
from tvcox.data_schema.study_file import build_spec
from tvcox.pipeline.execution.placement import Placement
from tvcox.pipeline.execution.resources import Resources
from tvcox.pipeline.ingest.release import read_release
from tvcox.pipeline.progress import Progress
from tvcox.tasks.ingest import build, returnable
from tvcox.tasks.ingest.readers import base

ROWS, SETS = 2100, 3
REALS = [f"x{at}" for at in range(30)]
COLUMNS = ["time", "event", *REALS, "late", "sex", "spare"]


def sets():
    """Heavy ties. `late` is whole in the first chunks, and `spare` has missing values."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(ROWS, len(REALS))), columns=REALS).assign(
        center=random.choice(["A", "B", "C"], ROWS, p=[0.8, 0.15, 0.05]),
        time=random.choice([1.0, 2.5, 7.0, 9.0], ROWS, p=[0.1, 0.1, 0.1, 0.7]),
        event=random.integers(0, 2, ROWS),
        late=np.where(np.arange(ROWS) < 600, 3, random.normal(size=ROWS)),
        sex=random.integers(0, 2, ROWS),
        spare=np.where(random.random(ROWS) < 0.3, np.nan, 0.5),
    )
    drawn = random.random((3, ROWS)) < 0.2
    return [
        frame.assign(
            m=m,
            x0=frame.x0.mask(drawn[0], random.normal(size=ROWS)),
            x29=frame.x29.mask(drawn[1], random.normal(size=ROWS)),
            sex=frame.sex.mask(drawn[2], random.integers(0, 2, ROWS)),
        )
        for m in range(1, SETS + 1)
    ]


ORDERS = {
    "by set": pd.concat,
    "last set first": lambda sets: pd.concat(sets[::-1]),
    "by patient": lambda sets: pd.concat(sets).sort_index(kind="stable"),
    "each set shuffled": lambda sets: pd.concat(
        one.sample(frac=1, random_state=seed) for seed, one in enumerate(sets)
    ),
    "shuffled within centers": lambda sets: pd.concat(
        one.sample(frac=1, random_state=seed).sort_values("center", kind="stable")
        for seed, one in enumerate(sets)
    ),
}


def stored_set(folder, center, index):
    stored = Partition(folder / center.files[index])
    rows = slice(*stored["starts"][center.place : center.place + 2])
    covariates = stored.read(rows)
    np.testing.assert_allclose(stored["means"][center.place], covariates.reals.mean(axis=0))
    frame = pd.DataFrame({name: stored[name][rows] for name in COLUMNS[:2]})
    assert frame.time.is_monotonic_increasing
    return frame.assign(**{name: covariates.column(name) for name in COLUMNS[2:]})


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("is_large", [False, True])
def test_each_set_comes_back_whole(tmp_path, monkeypatch, order, is_large):
    monkeypatch.setattr(Resources, "of", lambda spec: Resources(16, 2**33, None))
    monkeypatch.setattr(base, "CHUNK_CELLS", 1)
    monkeypatch.setattr(returnable, "_PAGE", mmap.PAGESIZE)
    if is_large:
        monkeypatch.setattr(build.Storage, "block_rows", 300)
        monkeypatch.setattr(build, "LOAD_BYTES", 200_000)
    given, spec = sets(), build_spec(ROLES | {"imputation": "m", "store": ["spare"]})
    stack = ORDERS[order](given).reset_index(drop=True)
    with read_release(stack, spec, tmp_path, Placement(spec, tmp_path), Progress()) as release:
        is_thin = [segment.repeats is not None for segment in release._crew.index.segments]
        release.write(release.manifest.centers, tmp_path, ROWS)
    for name, center in release.manifest.centers.items():
        for index, one in enumerate(given):
            found, expected = stored_set(tmp_path, center, index), one[one.center == name]
            np.testing.assert_array_equal(
                *(f.sort_values("x1")[COLUMNS] for f in (found, expected))
            )
    assert (np.mean(is_thin) > 0.4) == (order in ("by set", "last set first"))
    first, *later = ((tmp_path / f).stat().st_size for f in release.manifest.centers["A"].files)
    assert (max(later) < first / 7) == ("shuffled" not in order)


@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_changes_restore_any_rows_in_any_order(share):
    random = np.random.default_rng(1)
    twins = random.choice([0.0, 1.5, np.nan], (50, 11))
    rows = np.where(random.random(twins.shape) < share, -twins, twins)
    changes, places = ChangedCells.between(twins, rows), random.integers(0, 50, 80)
    changes.apply(places, restored := twins[places])
    assert restored.tobytes() == rows[places].tobytes()
    assert len(changes.changes) == np.count_nonzero(np.signbit(rows))
