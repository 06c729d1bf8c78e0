"""A lock between processes, which ends if its holder is killed and otherwise leaves no file."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _wait_for(handle: int) -> None:
        while True:
            try:
                return msvcrt.locking(handle, msvcrt.LK_LOCK, 1)
            except OSError as error:
                if error.errno != errno.EDEADLOCK:  # Windows gives up after ten seconds
                    raise

else:
    import fcntl

    def _wait_for(handle: int) -> None:
        fcntl.flock(handle, fcntl.LOCK_EX)


def _acquire(path: Path) -> int:
    """The last holder removes the file, and a lock on a removed file excludes nobody."""
    while True:
        handle = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            _wait_for(handle)
            if os.path.samestat(os.fstat(handle), os.stat(path)):
                return handle
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                _release(path, handle)
                raise
        os.close(handle)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Wait for the lock. Gives False at once where there can be none, as on some network disks."""
    try:
        handle = _acquire(path)
    except OSError:
        handle = None
    try:
        yield handle is not None
    finally:
        if handle is not None:
            _release(path, handle)


def _release(path: Path, handle: int) -> None:
    """Windows removes only a file that nobody has open. Elsewhere it must go while it is held."""
    if sys.platform == "win32":
        os.close(handle)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(handle)
