"""Writes files so that a crash or a full disk leaves the old content, never half of the new."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_CANNOT_FLUSH = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)
"""How file systems that have no fsync answer it. Any other error means that data was lost."""


@contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """Yields a temporary name beside `path`, which takes its place if all goes well."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.{path.name}")
    try:
        temporary.touch(0o600 if private else 0o666)
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def json_text(content: Any) -> str:
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json_text(content), "utf-8")


def read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def flush_to_disk(*paths: Path) -> None:
    """Files and folders. Windows flushes no folder, and only a file that is open for writing."""
    for path in paths:
        try:
            _flush(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        except OSError as error:
            refused_folder = path.is_dir() and error.errno in (errno.EACCES, errno.EBADF)
            if not refused_folder and error.errno not in _CANNOT_FLUSH:
                raise


@contextmanager
def flushing_meanwhile(*paths: Path) -> Iterator[None]:
    """Lets the disk work while the block runs, and waits for it at the block's end."""
    pool = ThreadPoolExecutor(1)
    flushed = pool.submit(flush_to_disk, *paths)
    pool.shutdown(wait=False)
    yield
    flushed.result()


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def delete(path: Path) -> None:
    """A file, a link or a whole folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
