"""Methodology files: finding them by name, reading them, and finding a key's line."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import tomli

from indexctl.errors import DataError, MethodologyError
from indexctl.tabular.text import decode
from indexctl.words import suggest

MAX_BYTES = 256_000
MAX_NESTING = 20
WORKSPACE = Path("configs")
# A checkout may be a workspace, where `run` takes every file at the top of ./configs. So these stay in a folder.
CLASSICS = "classics"

KeyPath = tuple[str | int, ...]


@dataclass(frozen=True, eq=False)
class Source:
    """One methodology file, as text and as parsed."""

    path: Path
    text: str
    document: dict[str, Any]

    def line_of(self, key: KeyPath) -> int:
        """The line on which a key stands, or else the nearest table that holds it."""
        while key and not _has(self.document, key):
            key = key[:-1]
        lines = self.text.split("\n")

        @cache
        def parsed(count: int) -> tuple[int, dict[str, Any]]:
            """The shortest start of the file that has at least so many lines and is valid: its length and content."""
            for end in range(count, min(count + 200, len(lines))):
                try:
                    return end, tomli.loads("\n".join(lines[:end]))
                except tomli.TOMLDecodeError:
                    continue
            return len(lines), self.document

        low, high = 1, len(lines)
        while low < high:
            middle = (low + high) // 2
            _, document = parsed(middle)
            low, high = (low, middle) if _has(document, key) else (middle + 1, high)
        if key and isinstance(key[-1], str):  # a statement may run over several lines
            assigns = re.compile(rf"\b{re.escape(key[-1])}\s*=")
            end, _ = parsed(low)
            return next((n for n in range(low, end + 1) if assigns.search(lines[n - 1])), low)
        return low


def _has(document: Any, key: KeyPath) -> bool:
    for part in key:
        in_list = isinstance(document, list) and isinstance(part, int) and part < len(document)
        if not in_list and not (isinstance(document, dict) and part in document):
            return False
        document = document[part]
    return True


def read_source(path: Path) -> Source:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise MethodologyError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    if len(raw) > MAX_BYTES:
        raise MethodologyError(
            f"{path} is larger than the limit of {MAX_BYTES // 1000} kB. Put long lists of securities in a data table."
        )
    return _parse(path, raw)


@lru_cache(maxsize=256)
def _parse(path: Path, raw: bytes) -> Source:
    """Many files extend the same one. They share its document, so nothing may change that."""
    try:
        text = decode(raw, str(path))
        document = tomli.loads(text)
    except DataError as error:
        raise MethodologyError(str(error)) from error
    except tomli.TOMLDecodeError as error:
        line = error.doc.split("\n")[error.lineno - 1]
        curly = any(quote in line for quote in "“”‘’")  # noqa: RUF001
        hint = 'Use straight quotes (").' if curly else 'Text and formulas go in quotes, as in name = "Top 100".'
        hint = "Replace its no-break space with a plain one." if "\u00a0" in line else hint
        raise MethodologyError(f"{path}:{error.lineno}: not valid TOML: {error.msg}. {hint}") from error
    except (RecursionError, ValueError) as error:
        raise MethodologyError(f"{path}: a value is nested too deeply or is too long. Simplify it.") from error
    if _nests_beyond(document, MAX_NESTING):
        raise MethodologyError(f"{path}: tables and lists are nested more than {MAX_NESTING} deep. Simplify them.")
    return Source(path, text, document)


def _nests_beyond(value: Any, depth: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(depth == 0 or _nests_beyond(item, depth - 1) for item in inner)


@cache
def packaged_folder() -> Path:
    package = Path(__file__).parent.parent
    built = package / "_configs"
    return built if built.is_dir() else package.parent / "configs"


def is_classic(path: Path) -> bool:
    """Whether this is one of the packaged classics, whose names users had for themselves in release 1.0.0."""
    return path.parent.name == CLASSICS and path.parent.resolve() == (packaged_folder() / CLASSICS).resolve()


def files_in(folder: Path) -> list[Path]:
    """A folder's methodologies, those at its top first."""
    files = (path for path in folder.rglob("*.toml") if not path.name.startswith("."))
    return sorted(files, key=lambda path: (len(path.parts), path))


class Finder:
    """Finds methodologies by name. It lists the folders once, so make one for each command and keep it no longer."""

    def __init__(self) -> None:
        self._real_paths: dict[Path, Path] = {}
        self._hints: dict[str, str] = {}  # a search of all the names, for a mistake that thousands of files may share

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        found: dict[str, list[Path]] = {}
        for path in sorted((*files_in(WORKSPACE), *files_in(packaged_folder())), key=is_classic):
            found.setdefault(path.stem, []).append(path)
        return found

    def available(self) -> dict[str, Path]:
        return {name: paths[0] for name, paths in self._by_name.items()}

    def find(self, name: str, beside: Path | None = None, skip: Sequence[Path] = ()) -> Path:
        """The file that a name or path means: beside the file that names it, in ./configs, or packaged."""
        try:
            existing = [path for path in self._candidates(name, beside) if path.is_file()]
        except (OSError, ValueError):
            existing = []
        for path in existing:
            if not any(self._real(path) == self._real(other) for other in skip):
                return path
        if existing:
            circle = " → ".join(path.stem for path in (*skip, existing[0]))
            raise MethodologyError(f"These methodologies depend on each other in a cycle: {circle}. Remove one link.")
        if name not in self._hints:
            self._hints[name] = suggest(Path(name).stem, self._by_name) or "See the names with: indexctl list"
        raise MethodologyError(
            f"There is no methodology '{name}' in ./configs, among the packaged ones or as a file. {self._hints[name]}"
        )

    def _real(self, path: Path) -> Path:
        if path not in self._real_paths:
            self._real_paths[path] = path.resolve()
        return self._real_paths[path]

    def _candidates(self, name: str, beside: Path | None) -> list[Path]:
        if name.endswith(".toml") or "/" in name or "\\" in name:
            return [(beside.parent if beside else Path()) / name]
        listed = self._by_name.get(name, [])
        if beside and not beside.is_relative_to(packaged_folder()):
            return [beside.parent / f"{name}.toml", *listed]
        return listed


def available() -> dict[str, Path]:
    """Every methodology that a name alone can mean, as the folders stand now."""
    return Finder().available()
