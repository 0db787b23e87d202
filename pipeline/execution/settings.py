"""Settings for the driver's process, and for the clusters that tvcox starts."""

import signal

STOP_SIGNALS = [stop for stop in signal.Signals if stop.name in ("SIGINT", "SIGTERM", "SIGHUP")]
"""Those that end a run in good order. Windows has no SIGHUP."""

QUEUED_AFTER_RUN = "TVCOX_QUEUED_AFTER_RUN"
"""The variable by which a driver's script gives its study's last run at the time of submission."""

# Dask makes the allocator return every freed array to the system, so each pass would fault its
# pages in anew. These keep a few tiles' worth instead.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**24}
_THREADS = dict.fromkeys(
    ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), 1
)

# Our cache bounds itself and Dask cannot spill it, so a paused worker would never wake.
WORKER_ENVIRONMENT = {
    **ALLOCATOR,
    **_THREADS,
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": False,
    "DASK_DISTRIBUTED__WORKER__MEMORY__SPILL": False,
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": False,
}

DASK_CONFIG = {
    "distributed.nanny.pre-spawn-environ": {**ALLOCATOR, **_THREADS},
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.allowed-failures": 10,
    "distributed.scheduler.work-stealing": False,  # A stolen task leaves its cache behind.
    # By default Dask watches itself 50 times a second in each of its servers. That would be a
    # third of all that the driver does.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
