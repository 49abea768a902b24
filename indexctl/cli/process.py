"""All tuning of the process. It applies to the command line only, never to a program that uses the Python API."""

import gc
import os
import sys
from typing import NoReturn

from indexctl.errors import OutputError

# Modules that have work to do after the command: stopping workers, or saving what they measured.
_BUSY_AT_EXIT = {"multiprocessing", "coverage", "cProfile", "profile"}


def tune() -> None:
    """Call this before numpy, polars or pydantic is imported."""
    gc.set_threshold(400_000)  # start-up makes many objects and little garbage
    # BLAS threads and pydantic's plug-ins take time to start, and are never used.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # Importing numpy sets these for a moment unless they are set already, and changing the environment while polars'
    # threads read it can crash the process.
    for name in ("OPENBLAS_MAIN_FREE", "GOTOBLAS_MAIN_FREE"):
        os.environ.setdefault(name, "1")
    # polars' allocator has four pools of memory a core, and what is freed in one cannot serve another.
    pools = max(1, (os.cpu_count() or 1) // 2)
    os.environ.setdefault("_RJEM_MALLOC_CONF", f"narenas:{pools}")
    sys.setswitchinterval(0.0005)  # threads that wait on polars must get the interpreter back quickly
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc hands each large temporary array back to the system, and must then fault the next one in."""
    if sys.platform == "linux":
        import ctypes

        trim_threshold, mmap_threshold = -1, -3
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(mmap_threshold, 16 << 20)
            mallopt(trim_threshold, 128 << 20)


def leave(code: int) -> NoReturn:
    """End the process without taking the interpreter apart, which would add a tenth to a short command."""
    if _BUSY_AT_EXIT & sys.modules.keys():
        sys.exit(code)
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except OSError:
        code = code or OutputError.exit_code
    os._exit(code)
