"""Lets one run at a time change a study.

The lock is `flock`, which the system frees when its holder dies. Windows lacks it, and so does
Lustre unless mounted with `-o flock`. There each run leaves a claim: an empty file whose name says
who made it. The filelock package does not serve, because a colleague must be able to ask without
the right to write, and because its fallback mistakes the file that `flock` leaves for a holder.
"""

import errno
import os
import random
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import psutil

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EINVAL)
_CLAIM = "lock-"
_RENEW_SECONDS = 30
_EXPIRY_SECONDS = 600
"""For a claim from another host, whose process we cannot see. It allows for clocks that differ."""


class LockHeldError(Exception):
    def __init__(self, claim: Path | None = None) -> None:
        self.claim = claim


@contextmanager
def hold(folder: Path, wait_seconds: float) -> Iterator[None]:
    deadline = time.monotonic() + wait_seconds
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(_try_once(folder))
                break
            except LockHeldError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(random.uniform(0.02, 0.1))  # Uneven, or two claimants would tie again.
        yield


def is_held(folder: Path) -> bool:
    """Needs only the right to read."""
    try:
        with (folder / "lock").open("rb") as file:
            _flock(file.fileno(), exclusive=False)
    except LockHeldError:
        return True
    except (FileNotFoundError, PermissionError):
        pass
    return any(map(_is_live, folder.glob(f"{_CLAIM}*")))


@contextmanager
def _try_once(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        file = stack.enter_context((folder / "lock").open("ab"))
        has_flock = _flock(file.fileno(), exclusive=True)
        mine = None if has_flock else stack.enter_context(_claiming(folder))
        # Claim first and look second, so that of two runs at least one sees the other.
        for claim in folder.glob(f"{_CLAIM}*"):
            if claim != mine and _is_live(claim):
                raise LockHeldError(claim)
        yield


def _flock(descriptor: int, exclusive: bool) -> bool:
    """Returns False where there is no such lock. Closing the file frees it."""
    try:
        import fcntl
    except ImportError:
        return False
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise LockHeldError from None
    except OSError as error:
        if error.errno in _NO_FLOCK:
            return False
        raise
    return True


@contextmanager
def _claiming(folder: Path) -> Iterator[Path]:
    for claim in folder.glob(f"{_CLAIM}*"):
        if _claimant(claim) and not _is_live(claim):
            claim.unlink(missing_ok=True)
    mine, released = folder / f"{_CLAIM}{os.getpid()}@{_host()}", threading.Event()
    try:
        mine.touch(exist_ok=False)
    except FileExistsError:
        raise LockHeldError(mine) from None

    def renew() -> None:
        while not released.wait(_RENEW_SECONDS):
            with suppress(OSError):
                os.utime(mine)

    try:
        threading.Thread(target=renew, daemon=True).start()
        yield mine
    finally:
        released.set()
        mine.unlink(missing_ok=True)


def _host() -> str:
    return quote(socket.gethostname(), safe="")


def _claimant(claim: Path) -> tuple[int, str] | None:
    """(process id, host), unless the file is not a claim at all."""
    process, _, host = claim.name.removeprefix(_CLAIM).partition("@")
    return (int(process), host) if process.isdecimal() and host else None


def _is_live(claim: Path) -> bool:
    if (claimant := _claimant(claim)) is None:
        return False
    process, host = claimant
    try:
        if time.time() - claim.stat().st_mtime > _EXPIRY_SECONDS:
            return False
    except FileNotFoundError:
        return False
    return host != _host() or psutil.pid_exists(process)
