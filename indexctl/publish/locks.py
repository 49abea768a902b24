"""The locks of an output folder: one for the whole of it, and one for each index."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from indexctl.errors import OutputError

LOCK_WAIT = 60.0  # seconds
_RETRY_SECONDS = 0.01
_FOLDER_LOCK, _INDEX_LOCKS = ".lock", ".locks"


@contextmanager
def locked(out: Path, index: str | None = None) -> Iterator[None]:
    """Hold an index's lock, or else the whole folder's, and explain any failure to write.

    The holder of an index's lock shares the folder's with other such holders. That keeps out release 1.0.0, which
    knows only the folder's. Where a lock cannot be shared, the folder's is taken whole.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        with (index and _lock_index(out, index)) or _lock_folder(out):
            yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space and run again."
        elif error.errno == errno.EXDEV:
            remedy = "Keep all of an index's folder on one file system: mount or link the folder, not a part of it."
        else:
            remedy = "Check the folder's permissions, or choose another --out."
        raise OutputError(f"Cannot write to {out}: {error.strerror or error}. {remedy}") from error


@contextmanager
def _lock_folder(out: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    try:
        with FileLock(out / _FOLDER_LOCK, timeout=LOCK_WAIT):
            yield
    except Timeout:
        raise _still_locked(out) from None


def _lock_index(out: Path, index: str) -> ExitStack | None:
    """The two locks, held until the stack is closed. None if this system or folder does not allow them."""
    folder = out / index
    name = folder.resolve().name if folder.is_symlink() else index  # two links to one folder have one lock
    with ExitStack() as held:
        try:
            held.callback(os.close, _flock(out / _FOLDER_LOCK, out, shared=True))
            if not (out / _INDEX_LOCKS).is_dir():
                (out / _INDEX_LOCKS).mkdir(exist_ok=True)
            held.callback(os.close, _flock(out / _INDEX_LOCKS / name, folder, shared=False))
        except OSError:
            return None
        return held.pop_all()


def _flock(path: Path, guarded: Path, *, shared: bool) -> int:
    """Wait for a lock, and return the descriptor that holds it. filelock's own locks are these, but never shared."""
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "Windows has no flock")
    import fcntl

    deadline = time.monotonic() + LOCK_WAIT
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            if os.fstat(descriptor).st_nlink:  # some versions of filelock delete the file as they release it
                return descriptor
        except BlockingIOError:
            pass
        except OSError:
            os.close(descriptor)
            raise
        os.close(descriptor)
        if time.monotonic() > deadline:
            raise _still_locked(guarded)
        time.sleep(_RETRY_SECONDS)


def _still_locked(folder: Path) -> OutputError:
    return OutputError(
        f"{folder} is locked by another run, which has not finished in {LOCK_WAIT:g} seconds. Try again later."
    )
