"""Small studies, and ways to harm them, for the tests of what a study keeps."""

import os
import re
import shlex
import shutil
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import FLAGS, assert_same_fit, fit, summary

from tvcox import load
from tvcox.pipeline.study.status import status

MODEL = [*FLAGS, "--basis", 4, "--tol", 1e-12]
_FILE_OPERATIONS = ("replace", "rename", "symlink", "unlink", "mkdir", "rmdir")


def center_rows(name, rows=80, seed=0):
    """Synthetic. A longer table of the same seed starts with the rows of a shorter one."""
    draws = np.random.default_rng([seed, *name.encode()]).random((rows, 4))
    x = 2 * draws[:, 0] - 1
    failure, censoring = -np.log(draws[:, 2]) / np.exp(0.5 * x), 3 * draws[:, 3]
    return pd.DataFrame(
        {
            "center": name,
            "x": x.round(4),
            "group": np.where(draws[:, 1] < 0.5, "a", "b"),
            "time": np.minimum(failure, censoring).round(4) + 0.01,
            "event": (failure <= censoring).astype(int),
        }
    )


def registry(seed=0, centers="ABCDE", rows=80):
    return pd.concat([center_rows(name, rows, seed) for name in centers], ignore_index=True)


def flipped(frame, center):
    return frame.assign(x=frame.x.where(frame.center != center, -frame.x))


def with_level(frame, center, level):
    chosen = (frame.center == center) & (frame.index % 2 == 0)
    return frame.assign(group=frame.group.where(~chosen, level))


def written(frame, path="data.csv", **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path, index=False, **options)
    return path


def fitted(cli, frame=None, *options):
    """Fits the study "s" to data.csv, and returns the rows."""
    frame = registry() if frame is None else frame
    cli("fit", written(frame), *MODEL, *options, "--out", "s")
    return frame


def corrected(cli, frame, center="C"):
    """Corrects a center from fix.csv, and returns the rows that the study then holds."""
    frame = flipped(frame, center)
    cli(
        "rerun",
        "s",
        "--center",
        center,
        "--data",
        written(frame[frame.center == center], "fix.csv"),
    )
    return frame


def assert_holds(study, frame, **options):
    """The study's results are those of a fresh fit to `frame`, with the study's knots."""
    stored = summary(study)
    fresh = fit(frame, basis=None, knots=stored["interior_knots"], **options)
    assert stored["data_hash"] == fresh.summary_["data_hash"]
    assert stored["rows_read"] - sum(stored["rows_excluded"].values()) == stored["n_rows"]
    assert_same_fit(load(study), fresh)


def history(study="s"):
    return sorted(int(folder.name) for folder in Path(study, "history").iterdir())


def partition_of(center, study="s"):
    entry = next(p for p in status(study)["partitions"] if p["center"] == center)
    return Path(study, "partitions", entry["file"])


def offered(text, **blanks):
    """The commands that a message gives, as a shell would split them, with blanks filled in."""
    lines = re.findall(r"(?:^ +|: )tvcox ([a-z]+ .*)$", text, re.M)
    return [[blanks.get(word, word) for word in shlex.split(line)] for line in lines]


class Killed(BaseException):
    pass


@contextmanager
def killed(study, at):
    """Leaves the study as `kill -9` would, without the cost of a new process: it is copied at
    the moment of death, and put back after the run has unwound.

    `at` is the number of file operations to allow, or (object, name of the fatal method). The
    list that it yields says afterwards whether the moment came.
    """
    study, died, guard = Path(study).absolute(), [], threading.RLock()
    remaining = [at if isinstance(at, int) else 0]

    def dying(original):
        def call(*arguments, **options):
            with guard:
                remaining[0] -= 1
                if remaining[0] == -1:
                    died.append(True)
                    with suppress(shutil.Error):  # Nameless scratch files may come and go.
                        shutil.copytree(study, remains, symlinks=True)
                    raise Killed
                return original(*arguments, **options)

        return call

    with tempfile.TemporaryDirectory() as folder:
        remains = Path(folder, "study")
        targets = [(os, name) for name in _FILE_OPERATIONS] if isinstance(at, int) else [at]
        with pytest.MonkeyPatch.context() as patch, suppress(Killed):
            for owner, name in targets:
                patch.setattr(owner, name, dying(getattr(owner, name)))
            yield died
        if died:
            shutil.rmtree(study)
            shutil.copytree(remains, study, symlinks=True)


def _by_zip(source, target):
    shutil.unpack_archive(shutil.make_archive(f"{target}-archive", "zip", source), target)


def _without_links(source, target):
    """As `rsync -r` does."""

    def links(folder, names):
        return [name for name in names if Path(folder, name).is_symlink()]

    shutil.copytree(source, target, ignore=links, dirs_exist_ok=True)


def _link_as_text(source, target):
    """As git does where it has no links."""
    _without_links(source, target)
    if Path(source, "results").is_symlink():
        Path(target, "results").write_text(os.readlink(Path(source, "results")))


def _link_to_the_original(source, target):
    _without_links(source, target)
    Path(target, "results").symlink_to(Path(source, "results").resolve())


COPIERS = {
    "zip": _by_zip,
    "drops links": _without_links,
    "flattens links": shutil.copytree,
    "link as text": _link_as_text,
    "absolute link": _link_to_the_original,
}
