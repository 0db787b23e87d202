"""A study's folder: copies, rollback, locks, colleagues, logs, and systems that lack things."""

import errno
import fcntl
import json
import logging
import os
import shutil
import stat
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from study_support import (
    COPIERS,
    MODEL,
    assert_holds,
    corrected,
    fitted,
    flipped,
    history,
    killed,
    offered,
    registry,
    written,
)
from support import ROOT, summary

from tvcox import TvcoxError, load
from tvcox.pipeline import results
from tvcox.pipeline.fitting import Fitting
from tvcox.pipeline.study.status import status
from tvcox.pipeline.study.store import Study

NOBODY, GROUP = 65534, 4242
OLD_STUDY = ROOT / "tests/fixtures/study-v1"


def test_every_kind_of_copy_opens_at_its_current_run_and_mends_its_link(cli):
    corrected(cli, fitted(cli))
    cli("rollback", "s", "--to", 1)
    for name, copy in COPIERS.items():
        for original in ("s", OLD_STUDY):
            copy(original, target := Path(f"{name} {Path(original).name}"))
            assert load(target).summary_["run"] == 1
            assert (target / "results").readlink() == Path("history/0001")
            assert history(target) == history(original)
            assert not (target / "partitions").stat().st_mode & stat.S_IRWXO


def test_a_copy_made_over_an_older_one_moves_on_and_keeps_a_users_files(cli):
    frame = fitted(cli)
    shutil.copytree("s", "copy")
    Path("copy/results/notes.txt").write_text("mine")
    corrected(cli, frame)
    COPIERS["drops links"]("s", "copy")
    assert load("copy").summary_["run"] == summary("copy")["run"] == 2
    assert Path("copy/history/0001/notes.txt").read_text() == "mine"


def test_a_moved_project_finds_its_files_and_a_copied_one_does_not_guess(cli, monkeypatch):
    Path("old").mkdir()
    monkeypatch.chdir("old")
    corrected(cli, frame := fitted(cli))
    monkeypatch.chdir("..")
    shutil.copytree("old", "new", symlinks=True)
    shutil.copytree("old", "moved", symlinks=True)
    written(flipped(frame, "A"), "new/data.csv")
    cli(*offered(cli("refresh", "new/s", code=2).err)[0])
    assert_holds("new/s", flipped(flipped(frame, "A"), "C"))
    shutil.rmtree("old")
    assert str(Path("moved/data.csv").absolute()) in cli("refresh", "moved/s").out
    cli("refresh", "moved/s", "--covariates", "x")
    assert_holds("moved/s", flipped(frame, "C").drop(columns="group"))


def test_an_unchanged_release_at_a_new_path_is_remembered(cli):
    frame = fitted(cli)
    for arguments in (["--data", written(frame, "new.csv")], []):
        assert str(Path("new.csv").absolute()) in cli("refresh", "s", *arguments).out
    written(flipped(frame, "A"), "new.csv")
    cli("refresh", "s")
    assert_holds("s", flipped(frame, "A"))


def test_every_folder_of_a_partitioned_path_is_content(cli):
    frame = registry()
    frame.to_parquet("data", partition_cols=["center", "group"])
    cli("fit", "data", *MODEL, "--out", "s")
    Path("data/center=E").rename("data/center=F")
    cli("refresh", "s")
    assert summary("s")["changes"]["added"] == ["F"]


def test_rollback_deletes_nothing_and_later_runs_build_on_it(cli):
    frame = fitted(cli)
    corrected(cli, frame)
    assert "without the correction of center 'C'" in cli("rollback", "s", "--to", 1).err
    assert "Runs with results: 1, 2" in cli("rollback", "s", "--to", 3, code=2).err
    cli("rerun", "s", "--leave-out", "B")
    assert_holds("s", frame.query("center != 'B'"))
    assert history() == [1, 2, 4]
    cli("rollback", "s", "--to", 2)
    cli("prune", "s", "--keep", 1)
    assert (history(), status("s")["state"]) == ([2], "ready")
    assert_holds("s", flipped(frame, "C"))


def test_a_model_of_a_pruned_run_is_not_called_damaged(cli):
    frame = fitted(cli)
    model = load("s")
    corrected(cli, frame)
    cli("prune", "s", "--keep", 1)
    with pytest.raises(TvcoxError, match="pruned") as caught:
        model.predict_survival(frame, [1])
    assert "damaged" not in str(caught.value)
    assert "rerun" not in str(caught.value)


def test_an_interrupted_run_keeps_its_checkpoint_through_runs_that_change_nothing(cli):
    frame = fitted(cli)
    with killed("s", (Study, "publish")):
        corrected(cli, frame)
    Path("fix.csv").unlink()
    assert "interrupted run 2" in cli("refresh", "s").err
    assert "interrupted run 2" in cli("rerun", "s", "--center", "Z", code=2).err
    cli("prune", "s", "--keep", 1)
    cli("resume", "s")
    assert_holds("s", flipped(frame, "C"))


def test_partitions_reach_the_disk_before_their_results_are_published(cli, monkeypatch):
    flushed, fsync = set(), os.fsync

    def watched(descriptor):
        if not Path("s/history/0001").exists():
            flushed.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    fitted(cli)
    folders = [Path("s/partitions"), Path("s/history/0001")]
    needed = [*folders, *(file for folder in folders for file in folder.iterdir())]
    assert {path.stat().st_ino for path in needed} <= flushed


def test_a_stale_listing_of_the_history_costs_no_partition(cli, monkeypatch):
    corrected(cli, frame := fitted(cli))
    glob = Path.glob
    with monkeypatch.context() as patch:
        patch.setattr(Path, "glob", lambda p, *a: iter(()) if p.name == "history" else glob(p, *a))
        cli("refresh", "s")
    assert len(load("s", run=1).predict_survival(frame, [1])) == len(frame)


def test_without_flock_runs_still_take_turns_and_the_dead_block_nobody(cli, monkeypatch):
    def no_flock(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    fitted(cli)
    monkeypatch.setattr(fcntl, "flock", no_flock)
    with Study("s").locked():
        (claim,) = Path("s").glob("lock-*")
        assert status("s")["state"] == "running"
        assert "Another run" in cli("refresh", "s", code=1).err
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        claim.with_name(claim.name.replace(str(os.getpid()), str(ended.pid), 1)).touch()
    cli("refresh", "s")
    (remote := Path("s/lock-1@another-node")).touch()
    assert str(remote) in cli("refresh", "s", code=1).err
    os.utime(remote, (0, 0))
    cli("refresh", "s")
    assert not list(Path("s").glob("lock-*"))


@pytest.fixture
def reachable(cli, monkeypatch):
    """A working folder that other users can enter, as pytest's own is not."""
    if os.geteuid() != 0:
        pytest.skip("acting as another user needs root")
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        monkeypatch.chdir(folder)
        before = os.umask(0o022)
        yield
        os.umask(before)


@contextmanager
def colleague(*groups):
    before = os.getgroups()
    os.setgroups(groups)
    os.setegid(NOBODY)
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(before)


def test_a_colleague_sees_the_status_but_no_rows(cli, reachable):
    frame = fitted(cli)

    def state_seen():
        with colleague():
            return json.loads(cli("status", "s", "--json").out)["state"]

    assert state_seen() == "ready"
    with Study("s").locked():
        assert state_seen() == "running"
    with killed("s", (Fitting, "run")):
        corrected(cli, frame)
    assert state_seen() == "interrupted"
    cli("refresh", "s")
    assert state_seen() == "interrupted"
    cli("resume", "s")
    assert state_seen() == "ready"
    with colleague():
        assert {p["state"] for p in status("s")["partitions"]} == {"private"}
        assert "Ask its owner" in cli("refresh", "s", code=1).err


def test_a_group_can_predict_through_later_runs_until_the_sharing_ends(cli, reachable):
    os.umask(0o077)
    frame = fitted(cli)
    Path(written(frame, "new.csv")).chmod(0o644)
    predict = ["predict", "s", "new.csv", "--times", 1, "--out", "p.csv"]
    cli(*predict)  # Loads what it needs, from where a colleague may be unable to read.
    with colleague(GROUP):
        assert "tvcox share" in cli(*predict, code=2).err
    cli("share", "s", "--group", GROUP)
    corrected(cli, frame)
    cli("refresh", "s", "--data", written(flipped(frame, "A"), "second.csv"))
    with colleague(GROUP):
        cli(*predict)
        assert "Open to the group" in cli("status", "s").out
        cli("prune", "s", "--keep", 1, code=1)
    with colleague():
        cli(*predict, code=2)
    cli("share", "s", "--private")
    with colleague(GROUP):
        error = cli(*predict, code=1).err
    cli(*offered(error, GROUP=GROUP)[0])
    with colleague(GROUP):
        cli(*predict)


def test_the_log_has_stages_and_tracebacks_but_no_values(cli, monkeypatch, caplog):
    def failing(*arguments, **options):
        logging.getLogger("tvcox.queue").info("Submitted job 17")
        raise KeyError("-".join(["Patient", "Zero"]))

    monkeypatch.delenv("TVCOX_DEBUG")
    with monkeypatch.context() as patch:
        patch.setattr(Fitting, "run", failing)
        error = cli("fit", written(registry()), *MODEL, "--out", "s", code=1).err
    assert "bug in tvcox" in error
    assert str(Path("s/logs/run-0001.log").absolute()) in error
    cli("resume", "s")
    log = Path("s/logs/run-0001.log").read_text()
    for part in ("Reading", "Submitted job 17", "in failing", "KeyError", "Resuming", "Publishing"):
        assert part in log
    assert "Patient-Zero" not in log + error + caplog.text + Path("s/runs/0001.json").read_text()
    assert "Publishing" not in caplog.text


@pytest.mark.parametrize("bug", [KeyError, ValueError])
def test_a_bug_of_ours_is_not_called_damage(cli, monkeypatch, bug):
    def failing(*arguments, **options):
        raise bug

    shutil.copytree(OLD_STUDY, "s")
    monkeypatch.delenv("TVCOX_DEBUG")
    monkeypatch.setattr(results, "Basis", failing)
    for command in (["status", "s"], ["report", "s", "--out", "r.html"]):
        assert "bug in tvcox" in cli(*command, code=1).err


LIKE_WINDOWS = """
import errno, os, signal, stat, sys
from tvcox.cli import main

def refused(*arguments, **options):
    raise OSError(errno.EINVAL, "A required privilege is not held by the client")

def files_only(path, *arguments, original=os.open, **options):
    if os.path.isdir(path) and sys._getframe(1).f_globals["__name__"].startswith("tvcox"):
        raise PermissionError(errno.EACCES, "Permission denied")
    return original(path, *arguments, **options)

del signal.SIGHUP, os.pwrite, os.pread, os.chown, os.sched_getaffinity
os.symlink, os.link, os.open, sys.modules["fcntl"], sys.modules["grp"] = (
    refused, refused, files_only, None, None
)
for line in sys.stdin:
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as stop:
        assert stop.code == 0, line
"""


def test_a_fit_and_a_refresh_need_nothing_that_windows_lacks(cli):
    frame = registry()
    commands = [
        # A memory limit sends the rows through the spill file.
        f"fit {written(frame)} {' '.join(map(str, MODEL))} --out s --memory-limit 2GiB",
        f"refresh s --data {written(flipped(frame, 'A'), 'new.csv')}",
        "rerun s --leave-out B",
        "rollback s --to 2",
        "prune s --keep 2",
        "status s",
    ]
    script = [sys.executable, "-c", LIKE_WINDOWS]
    done = subprocess.run(script, input="\n".join(commands), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert not Path("s/results").is_symlink()
    assert (summary("s")["run"], history()) == (2, [2, 3])
    assert_holds("s", flipped(frame, "A"))
