"""Who may read a study's patient rows: its owner, and perhaps one Unix group.

The permissions of `partitions/` are the only record of that, so `chgrp` and `chmod` on the folder
do what `tvcox share` does, and a copy cannot claim what its files do not allow.
"""

import os
import stat
from collections.abc import Iterable
from pathlib import Path

from ...data_schema.errors import InputError, TvcoxError

_GROUP_ENTERS = stat.S_IRGRP | stat.S_IXGRP


def group_of(partitions: Path) -> int | None:
    if not hasattr(os, "chown") or not partitions.exists():
        return None
    found = partitions.stat()
    return found.st_gid if found.st_mode & _GROUP_ENTERS == _GROUP_ENTERS else None


def find_group(name: str) -> int:
    """By name or by number."""
    if not hasattr(os, "chown"):
        raise InputError("This system has no Unix groups. Share the folder by its own means.")
    import grp

    try:
        group = int(name) if name.isdecimal() else grp.getgrnam(name).gr_gid
    except KeyError:
        raise InputError(f"There is no group {name!r}. The command id -Gn lists yours.") from None
    if os.geteuid() != 0 and group not in (os.getegid(), *os.getgroups()):
        raise InputError(f"You are not in the group {name!r}. The command id -Gn lists yours.")
    return group


def group_name(group: int) -> str:
    import grp

    try:
        return grp.getgrgid(group).gr_name
    except KeyError:
        return str(group)


def let_read(group: int, paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_symlink() or not path.exists():
            continue
        found = path.stat()
        before = mode = stat.S_IMODE(found.st_mode)
        if found.st_gid != group:
            mode &= ~stat.S_IRWXG  # The right to write was meant for the other group.
            try:
                os.chown(path, -1, group)
            except PermissionError:
                raise TvcoxError(
                    f"You cannot give {path} to the group {group_name(group)!r}. Run this as the "
                    "study's owner and a member of that group, or end the sharing with "
                    "tvcox share STUDY --private."
                ) from None
        mode |= _GROUP_ENTERS if path.is_dir() else stat.S_IRGRP
        if mode != before:
            path.chmod(mode)


def make_private(folder: Path) -> None:
    for path in (folder, *folder.iterdir()):
        path.chmod(stat.S_IMODE(path.stat().st_mode) & ~(stat.S_IRWXG | stat.S_IRWXO))


def is_public(folder: Path) -> bool:
    return bool(folder.stat().st_mode & stat.S_IRWXO)


def closed_parents(path: Path, group: int) -> list[Path]:
    """The folders above `path` that the group's members cannot pass through."""
    return [
        parent
        for parent in path.resolve().parents
        if not (found := parent.stat()).st_mode
        & (stat.S_IXGRP if found.st_gid == group else stat.S_IXOTH)
    ]
