# Workers on this machine, each with one BLAS thread. Copy it with: tvcox template local
jobqueue:
  local:
    cores: null  # Default: all that this process may use.
    processes: null  # Default: one for each core, or as many as the memory holds.
    memory: null  # For all workers together. Default: three quarters of what this process may use.
    local-directory: null  # Default: the system's temporary folder.
