# Workers on this machine, each with one BLAS thread. Copy it with: tvcox template local
jobqueue:
  local:
    cores: null  # Default: all that this process may use.
    processes: null  # Default: one for each core.
    memory: null  # For all workers together. Default: three quarters of the machine's.
    local-directory: null  # Default: the system's temporary folder.
