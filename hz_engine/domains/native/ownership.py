"""Whether another user could have written a file. Each check raises `OSError` if so, and says why.

The administrator counts as the user. Paths are absolute, and hold no links but perhaps the last.
"""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path


def check_file(file: Path) -> None:
    check_folder(file.parent)
    if not stat.S_ISREG((status := file.lstat()).st_mode):
        raise PermissionError(f"{file} is not a regular file")
    _check(file, status)


def check_folder(folder: Path, *, make: bool = False) -> None:
    """Check a folder and all above it, from the top. With `make`, make those that are missing."""
    if sys.platform == "win32" and not folder.is_relative_to(Path.home().resolve()):
        # Python cannot read access lists there, and a profile is private by default.
        raise PermissionError(f"{folder} is outside the user's profile")
    for each in (*reversed(folder.parents), folder):
        if make and not os.path.lexists(each):
            each.mkdir(0o755, exist_ok=True)
        if not stat.S_ISDIR((status := each.lstat()).st_mode):
            raise NotADirectoryError(f"{each} is not a folder")
        # In a sticky folder, such as /tmp, others cannot move what is ours.
        _check(each, status, sticky=each != folder and bool(status.st_mode & stat.S_ISVTX))


def _check(path: Path, status: os.stat_result, *, sticky: bool = False) -> None:
    if sys.platform == "win32":
        return
    if status.st_uid not in (0, os.geteuid()):
        raise PermissionError(f"{path} belongs to another user")
    by_group = status.st_mode & stat.S_IWGRP and not _private_group(path, status.st_gid)
    if not sticky and (status.st_mode & stat.S_IWOTH or by_group):
        raise PermissionError(f"other users may write to {path}")


def _private_group(path: Path, gid: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all their files."""
    import grp
    import pwd

    if sys.platform == "linux":
        with suppress(OSError):
            # With an access list, the group's bits stand for everyone who is on that.
            os.getxattr(path, "system.posix_acl_access")
            return False
    with suppress(KeyError):
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(gid)
        # Containers put any user in the administrator's group.
        return 0 != gid == user.pw_gid and {group.gr_name, *group.gr_mem} == {user.pw_name}
    return False
