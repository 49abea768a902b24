"""Compiled templates, kept beside their sources as Python keeps its own bytecode."""

import pickle
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import jinja2
from jinja2.bccache import Bucket


class CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """A cache that is passed over if it cannot be read or written.

    Jinja notices a changed template. The files' names cover the rest: the versions of Python and Jinja, and
    `settings`, the source code that sets Jinja's options.
    """

    def __init__(self, folder: Path, settings: bytes) -> None:
        made_by = f"{sys.implementation.cache_tag}-{jinja2.__version__}-{zlib.crc32(settings):08x}"
        super().__init__(str(folder), f"%s.{made_by}.cache")

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        if not sys.dont_write_bytecode:
            with suppress(OSError):
                Path(self.directory).mkdir(exist_ok=True)
                super().dump_bytecode(bucket)
