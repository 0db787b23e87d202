"""What the simulation studies share: data, errors, and running replicates on all cores."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tvcox import TimeVaryingCox
from tvcox.pipeline.simulation import Simulation

GRID = (np.arange(100) + 0.5) * 0.03
EARLY = GRID < 2.5


def frame_of(simulation: Simulation) -> pd.DataFrame:
    return pa.concat_tables(simulation.chunks()).to_pandas()


def fit(frame: pd.DataFrame, **options: Any) -> TimeVaryingCox:
    model = TimeVaryingCox(**{"basis": 10} | options)
    return model.fit(frame, time="time", event="event", center="center")


def on_grid(model: TimeVaryingCox) -> np.ndarray:
    return model.curves(GRID)["estimate"].to_numpy().reshape(-1, len(GRID))


def mean_and_error(values: Any, digits: int = 3) -> str:
    """The mean, with its Monte Carlo standard error."""
    values = np.asarray(values, float)
    return f"{values.mean():.{digits}g} ({values.std(ddof=1) / np.sqrt(len(values)):.1g})"


def _take_a_core(cores: Any) -> None:
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """One process for each core, each with one thread."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in usable:
        cores.put(core)
    with context.Pool(len(usable), _take_a_core, (cores,)) as pool:
        return pool.map(function, items, chunksize=1)
