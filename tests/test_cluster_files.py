"""A cluster file means the same from every folder, and its `python` may be a container command."""

from pathlib import Path

import pytest
import yaml

from tvcox import InputError
from tvcox.pipeline.execution.cluster_file import read_cluster_file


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
