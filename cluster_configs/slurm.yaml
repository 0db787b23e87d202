# SLURM. Copy it with: tvcox template slurm > cluster.yaml
jobqueue:  # dask-jobqueue's own keys, for one worker job.
  slurm:
    cores: 4
    processes: 4  # One thread for each worker.
    memory: 16GiB
    walltime: "02:00:00"
    queue: null
    account: null
    interface: null  # Such as ib0, if the default network does not reach the nodes.
    death-timeout: 60
    local-directory: ${TMPDIR:-/tmp}  # Node-local scratch.
    shared-temp-directory: null  # For the rows that score reads. Default: the study's folder.
    python: null  # Default: this one. Or a command, such as: apptainer exec /path/to.sif python
    job-script-prologue:
      - export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1
    # Workers retire one by one before the walltime, and tvcox queues replacements in advance.
    worker-extra-args: ["--lifetime", "110m", "--lifetime-stagger", "5m"]

tvcox:
  jobs: 2  # --workers N overrides it.
  wait: 30m  # For a first worker, and whenever none is left.
  driver:  # What differs for the job that tvcox submit queues.
    cores: 2
    memory: 8GiB
    walltime: "08:00:00"
