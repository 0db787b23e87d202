"""Installed outside the checkout. Run with: pytest -m install"""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from zipfile import ZipFile

import pytest
from support import ROOT

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


def call(*command, **options):
    done = subprocess.run(
        [str(part) for part in command], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_beside_a_users_own_modules(tmp_path, origin):
    """The wheel gets its declared dependencies alone. The git install borrows ours, and has nowhere
    to cache compiled code."""
    source, environment, folder = tmp_path / "source", tmp_path / "env", tmp_path / "user"
    call("git", "clone", "--quiet", ROOT, source)
    call(sys.executable, "-m", "venv", environment)
    python, variables = environment / "bin" / "python", dict(os.environ)
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", source)
        (wheel,) = (tmp_path / "dist").glob("*.whl")
        folders = ("api", "cluster_configs", "data_schema", "pipeline", "tasks")
        tracked = call("git", "ls-files", *folders, cwd=source).splitlines()
        with ZipFile(wheel) as archive:
            assert {f"tvcox/{name.removeprefix('api/')}" for name in tracked} <= {
                *archive.namelist()
            }
        call(python, "-m", "pip", "install", wheel)
    else:
        call(python, "-m", "pip", "install", "--no-deps", "--no-compile", f"git+{source.as_uri()}")
        packages = next(environment.glob("lib/*/site-packages"))
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        for package in list((packages / "tvcox").rglob("__init__.py")):
            (package.parent / "__pycache__").touch()
        variables |= {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
        del variables["NUMBA_CACHE_DIR"]
    shutil.rmtree(source)
    folder.mkdir()
    for name in ("pipeline.py", "tasks.py"):
        (folder / name).write_text("raise SystemExit('the wrong module')")
    tvcox, options = environment / "bin" / "tvcox", {"cwd": folder, "env": variables}
    assert "4 of 14 effects vary over time" in call(tvcox, "demo", **options)
    assert "Dask" in Path(folder, "tvcox-demo/results/timing.json").read_text()
    assert "#SBATCH" in call(
        tvcox, "submit", "--cluster", "slurm", "--dry-run", "--", "demo", **options
    )
    assert "KDPI" in call(tvcox, "template", "optn-star-kidney", **options)
