"""Settings for the processes and clusters that tvcox starts."""

import ctypes
import os
import platform

QUEUED_AFTER_RUN = "TVCOX_QUEUED_AFTER_RUN"
"""The variable by which a driver's script gives its study's last run at the time of submission."""

# Dask makes the allocator return every freed array to the system, so each pass would fault its
# pages in anew. These keep a few tiles' worth instead.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**24}
_THREADS = dict.fromkeys(
    ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), 1
)

# Our cache bounds itself and Dask cannot spill it, so a paused worker would never wake.
WORKER_ENVIRONMENT = {
    **_ALLOCATOR,
    **_THREADS,
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": False,
    "DASK_DISTRIBUTED__WORKER__MEMORY__SPILL": False,
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": False,
}

DASK_CONFIG = {
    "distributed.nanny.pre-spawn-environ": {**_ALLOCATOR, **_THREADS},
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


def tune_own_process() -> None:
    """For the command line, before NumPy is loaded. A library must leave its host as it is."""
    # Tasks use one BLAS thread each, and idle ones would spin on the same cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")  # They sleep after 2**18 cycles.
    if platform.libc_ver()[0] == "glibc" and not _ALLOCATOR.keys() & os.environ.keys():
        # glibc raises these limits to just this, but only once it has freed so large an array.
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**26)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
