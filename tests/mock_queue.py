"""Stand-ins for a batch system's commands."""

import os
import shlex
from pathlib import Path


class Commands:
    """Shell scripts, first on the PATH, that record how they are called."""

    def __init__(self, folder, monkeypatch):
        self.folder = Path(folder, "bin")
        self.folder.mkdir()
        monkeypatch.setenv("PATH", f"{self.folder}{os.pathsep}{os.environ['PATH']}")
        # No test may reach a real queue.
        self.define(**dict.fromkeys(["sbatch", "squeue", "scancel", "qsub", "qstat"], "exit 1"))
        self.define(**dict.fromkeys(["qdel", "bsub", "bjobs", "bkill"], "exit 1"))

    def define(self, **bodies):
        """A body has $here, this folder, and $call, which counts the calls from 1."""
        for name, body in bodies.items():
            path = self.folder / name
            path.write_text(
                f"#!/bin/bash\nhere={shlex.quote(str(self.folder))}\n"
                f'echo "$*" >> "$here/{name}.calls"; call=$(wc -l < "$here/{name}.calls")\n{body}\n'
            )
            path.chmod(0o755)

    def calls(self, name):
        path = self.folder / f"{name}.calls"
        return [line.split() for line in path.read_text().splitlines()] if path.exists() else []
