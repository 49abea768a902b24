"""Runs indexctl and counts its file operations in one folder: file_operations.py FOLDER ARGUMENT…

The last line printed has the count of each kind, and ends with the total. Python's audit events are counted, and calls
of fsync. Those events leave out `stat`, and any file that polars opens by itself.
"""

import os
import sys
from collections import Counter
from pathlib import Path

# The first argument of each of these audit events is a path.
EVENTS = {
    *("open", "os.listdir", "os.scandir", "os.mkdir", "os.rmdir", "os.remove", "os.rename"),
    *("os.link", "os.symlink", "os.truncate", "os.chmod", "os.utime"),
}
# These end with the descriptor of a folder that the path is relative to, or -1. `shutil.rmtree` works that way.
RELATIVE_EVENTS = {"os.mkdir", "os.rmdir", "os.remove", "os.rename", "os.link"}


def is_inside(folder: Path, event: str, arguments: tuple) -> bool:
    """A descriptor has no path. It is taken to be inside, since a run changes no other folder."""
    path = arguments[0]
    if isinstance(path, int):
        return event != "open"  # that only wraps a file whose opening was counted
    if event in RELATIVE_EVENTS and arguments[-1] not in (-1, None):
        return True
    return Path(os.fsdecode(path or ".")).absolute().is_relative_to(folder)


def main() -> None:
    folder = Path(sys.argv.pop(1)).absolute()
    seen: list[str] = []  # threads can append safely
    real_fsync = os.fsync

    def audit(event: str, arguments: tuple) -> None:
        if event in EVENTS and is_inside(folder, event, arguments):
            seen.append(event)

    def fsync(descriptor: int) -> None:
        seen.append("fsync")
        real_fsync(descriptor)

    from indexctl.cli.main import run

    os.fsync = fsync
    sys.addaudithook(audit)
    code = run(sys.argv[1:])
    kinds = "".join(f"{event} {count}, " for event, count in sorted(Counter(seen).items()))
    print(f"{kinds}total {len(seen)}")
    sys.exit(code)


if __name__ == "__main__":
    main()
