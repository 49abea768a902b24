"""Writing new files so that they outlast a power cut."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Self

_MOST_OPEN_FILES = 32


class Staging:
    """Writes files and folders. If `durable`, all are on the disk when the `with` block ends.

    Each file starts on its way to the disk as it is written, and the waiting comes at the end, so the waits overlap.
    """

    def __init__(self, durable: bool) -> None:
        self._durable = durable
        self._files: list[io.BufferedWriter] = []  # kept open, as a failed write is reported to its own descriptor
        self._folders: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *details: object) -> None:
        try:
            if error_type is None:
                self._flush_files()
                for folder in self._folders:
                    flush_folder(folder)
        finally:
            for file in self._files:
                with suppress(OSError):  # the first failure is the one to report
                    file.close()

    def make_folder(self, path: Path) -> None:
        path.mkdir()
        if self._durable:
            self._folders.append(path)

    def write(self, path: Path, content: bytes) -> None:
        if not self._durable:
            path.write_bytes(content)
            return
        if len(self._files) == _MOST_OPEN_FILES:
            self._flush_files()
        file = path.open("wb")
        self._files.append(file)
        file.write(content)
        file.flush()
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError):  # it is only advice, on which Linux starts to write
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def _flush_files(self) -> None:
        for file in self._files:
            os.fsync(file.fileno())
            file.close()
        self._files = []


def flush_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can flush a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
