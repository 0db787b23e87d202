"""Importing this loads what a local worker needs. See `OwnProcess.expect_local_workers`."""

import gc
from importlib import import_module

_MODULES = (
    "distributed",
    "pandas",
    "pyarrow.parquet",
    "scipy.linalg",
    "...tasks.ingest.build",
    "...tasks.ingest.jobs",
    "...tasks.likelihood",
    "...tasks.worker",
)

gc.disable()
for module in _MODULES:
    import_module(module, __package__)
gc.freeze()  # The collector then leaves these objects alone, and workers share their pages.
gc.enable()
