"""Standard output and error that survive a closed pipe, and a console that lacks our marks."""

import codecs
import io
import sys
from typing import Any, TextIO

_PLAIN_MARKS = {"✓": "+", "✗": "x", "→": "->", "…": "...", "–": "-", "−": "-", "×": "x", "÷": "/", "█": "#", "─": "-"}


class _Pipe(io.FileIO):
    """Once its reader has gone, as `head` does, it drops what is written, so that the command still finishes."""

    def write(self, content: Any, /) -> int:
        try:
            return super().write(content)
        except BrokenPipeError:
            return len(content)


def _plainly(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_PLAIN_MARKS.get(mark, "?") for mark in error.object[error.start : error.end]), error.end


def harden() -> None:
    codecs.register_error("plain", _plainly)
    sys.stdout, sys.stderr = _hardened(sys.stdout), _hardened(sys.stderr)


def _hardened(stream: TextIO) -> TextIO:
    assert isinstance(stream, io.TextIOWrapper)
    if stream.isatty():
        stream.reconfigure(errors="plain")
        return stream
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(
        pipe, stream.encoding, "plain", line_buffering=bool(stream.line_buffering or stream.write_through)
    )
