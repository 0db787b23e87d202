"""A cluster file means the same from every folder, and its `python` may be a container command."""

import subprocess
from pathlib import Path

import pytest
import yaml

from tvcox import InputError
from tvcox.pipeline.execution.cluster_file import read_cluster_file
from tvcox.pipeline.execution.job_scripts import driver_script, example_worker_script


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def cluster_file(**keys):
        Path("site").mkdir(exist_ok=True)
        content = {"jobqueue": {"slurm": {"cores": 1, "memory": "1GB"} | keys}}
        Path("site/c.yaml").write_text(yaml.safe_dump(content))
        return read_cluster_file("site/c.yaml")

    return cluster_file


@pytest.mark.parametrize("name", ["slurm.yaml", "local.yaml", "./slurm", "site/pbs", "lsf.yml"])
def test_a_missing_file_is_never_a_template(write, name):
    with pytest.raises(InputError, match=f"there is no file {Path(name).absolute()}"):
        read_cluster_file(name)


def test_folders_start_from_the_file(write, tmp_path, monkeypatch):
    cluster = write(log_directory="logs", shared_temp_directory="$PROJECT_SCRATCH/tvcox")
    monkeypatch.chdir("/")
    assert read_cluster_file(cluster.reference).folder("log_directory") == tmp_path / "site/logs"
    with pytest.raises(InputError, match="variable PROJECT_SCRATCH, which is not set"):
        cluster.folder("shared_temp_directory")
    monkeypatch.setenv("PROJECT_SCRATCH", "/scratch")
    assert cluster.folder("shared_temp_directory") == Path("/scratch/tvcox")


def words_given_to_the_program(script, monkeypatch):
    """Runs the script in a real shell, with programs that only print their arguments."""
    for program in map(Path, ("site/my env/python", "site/bin/apptainer")):
        program.parent.mkdir(exist_ok=True)
        program.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
        program.chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("site/bin").absolute()), prepend=":")
    monkeypatch.setenv("IMAGES", "/my images")
    done = subprocess.run(["bash"], input=script(), text=True, capture_output=True, cwd="/")
    return done.stdout.splitlines()


@pytest.mark.parametrize(
    ("python", "expected"),
    [
        ("my env/python", []),
        ("apptainer exec '/a b.sif' python", ["exec", "/a b.sif", "python"]),
        (["apptainer", "exec", "$IMAGES/t.sif", "python"], ["exec", "/my images/t.sif", "python"]),
        (["bin/apptainer", '\\"; $(echo a) `echo b`'], ['\\"; $(echo a) `echo b`']),
    ],
)
def test_python_may_be_a_container_command(write, monkeypatch, python, expected):
    cluster = write(python=python)
    scripts = {
        "-m": lambda: example_worker_script(cluster),
        "-P": lambda: driver_script(cluster, ["status", "s"], Path.cwd()),
    }
    for flag, script in scripts.items():
        words = words_given_to_the_program(script, monkeypatch)
        assert words[: len(expected) + 1] == [*expected, flag]


@pytest.mark.parametrize("python", ["apptainer exec 'open", [], ["a\n#SBATCH -p b"]])
def test_an_unreadable_python_is_refused(write, python):
    with pytest.raises(InputError, match="Cannot read 'python'"):
        example_worker_script(write(python=python))
