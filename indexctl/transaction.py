"""Changing several files of a folder together, at a cost that follows the change and not the folder's size.

1. What is new is staged in a hidden folder inside the one that changes, which itself is never moved.
2. A journal lists the steps. Without a journal, what was staged counts for nothing.
3. Each step puts one file or one subfolder in place by renaming it. If the system refuses one, all are undone.
4. The journal is deleted, and then what was replaced.

The disk shows whether a step has been taken, so after a crash `finish` takes the rest. Callers hold a lock.
"""

import errno
import hashlib
import json
import os
import shutil
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from indexctl.errors import OutputError
from indexctl.staging import Staging, flush_folder

WORK_FOLDER, JOURNAL = ".commit", "journal"
_JOURNAL_VERSION = 1
_AT_WORKING_FOLDER, _RENAME_EXCHANGE = -100, 2  # the latter is also macOS's RENAME_SWAP

Content = bytes | Path  # a file's bytes, or the file to copy them from
_Undo = list[Callable[[], object]]


@dataclass(frozen=True)
class _Step:
    """One file or subfolder to put in place or to take away."""

    path: str  # inside the folder that changes
    kind: str  # "file", "folder", or "removal" of a file
    names: Sequence[str] = ()  # the files of a subfolder that are written or removed; all others stay
    fingerprint: str | None = None  # tells the staged version from the one it is exchanged with; None if there is none


def commit(
    folder: Path,
    files: Mapping[str, Content | None],
    *,
    whole: Collection[str] = (),
    durable: bool = True,
) -> None:
    """Write files, and remove those given as None, in the order given. Paths are relative to `folder`.

    A new subfolder appears in one step, and each of the subfolders in `whole` changes in one step.
    If `durable`, the change outlasts a power cut as well as a kill.
    """
    _require_inside(folder, files)
    finish(folder)
    work, is_new = folder / WORK_FOLDER, not folder.exists()
    undo: _Undo = []
    try:
        work.mkdir(parents=True)
        with Staging(durable) as staging:
            steps = _stage(folder, files, whole, staging)
            journal = {"format_version": _JOURNAL_VERSION, "steps": [vars(step) for step in steps]}
            staging.write(work / f"{JOURNAL}.new", json.dumps(journal).encode())
        (work / f"{JOURNAL}.new").replace(work / JOURNAL)
        if durable:
            flush_folder(work)
            flush_folder(folder)
        if durable and is_new:
            flush_folder(folder.parent)
        _take_steps(folder, steps, undo, durable=durable, is_resumed=False)
    except OSError:
        # If undoing fails too, the journal stays and the next command finishes the commit.
        with suppress(OSError):
            for action in reversed(undo):
                action()
            _discard(work, durable)
            if is_new:
                folder.rmdir()
        raise
    with suppress(OSError):  # the change is made, and the next command can tidy up
        _discard(work, durable)


def create(folder: Path, files: Mapping[str, Content | None], staged: Path) -> None:
    """Make a folder that does not exist yet, by way of `staged`. That is one step, so it needs no journal."""
    _require_inside(folder, files)
    try:
        _stage_folder(staged, folder, files, Staging(durable=False))
        staged.rename(folder)
    except OSError:
        shutil.rmtree(staged, ignore_errors=True)
        raise


def has_leftovers(folder: Path) -> bool:
    """Whether a commit is at any stage, or was cut off at any."""
    return os.path.lexists(folder / WORK_FOLDER)


def is_half_done(folder: Path) -> bool:
    """Whether the folder may hold some files from before a commit and some from after."""
    return os.path.lexists(folder / WORK_FOLDER / JOURNAL)


def finish(folder: Path) -> None:
    """Finish an interrupted commit if it has a journal, and discard it if it has none."""
    if (folder / WORK_FOLDER).is_symlink():
        raise OutputError(f"{folder / WORK_FOLDER} is a link, where indexctl stages its files. Delete the link.")
    if is_half_done(folder):
        _take_steps(folder, _read_journal(folder), [], durable=True, is_resumed=True)
    if has_leftovers(folder):
        _discard(folder / WORK_FOLDER, durable=True)


def replace_file(path: Path, content: bytes, *, durable: bool = False) -> None:
    """Write one file so that it appears whole. It keeps the permissions of the file that it replaces."""
    path.parent.mkdir(parents=True, exist_ok=True)
    staged = path.with_name(f".{path.name}.new")
    try:
        with Staging(durable) as staging:
            staging.write(staged, content)
        if path.is_file():
            shutil.copymode(path, staged)
        staged.replace(path)
    except BaseException:
        staged.unlink(missing_ok=True)
        raise
    if durable:
        flush_folder(path.parent)


def _stage(folder: Path, files: Mapping[str, Content | None], whole: Collection[str], staging: Staging) -> list[_Step]:
    """Write the new files into the work folder, and return the steps that put them in place."""

    @cache
    def moves_with(parent: str) -> str | None:
        """The subfolder that moves as one, with the files of `parent` in it. None if they move singly."""
        path = folder / parent
        if not parent:
            return None
        if not os.path.lexists(path):
            return moves_with(parent.rpartition("/")[0]) or parent
        can_move = parent in whole and path.is_dir() and not path.is_symlink() and not os.path.ismount(path)
        return parent if can_move else None

    groups: dict[str, list[str]] = {}
    for name, content in files.items():
        if content is not None or os.path.lexists(folder / name):
            groups.setdefault(moves_with(name.rpartition("/")[0]) or name, []).append(name)

    steps = []
    for number, (path, names) in enumerate(groups.items()):
        staged, target = folder / WORK_FOLDER / f"{number}.new", folder / path
        if names != [path]:
            inside = {name.removeprefix(f"{path}/"): files[name] for name in names}
            steps.append(_Step(path, "folder", list(inside), _stage_folder(staged, target, inside, staging)))
        elif (content := files[path]) is not None:
            steps.append(_Step(path, "file", (), _stage_file(staged, target, content, staging)))
        else:
            steps.append(_Step(path, "removal"))
    return steps


def _stage_file(staged: Path, target: Path, content: Content, staging: Staging) -> str | None:
    staging.write(staged, _bytes_of(content))
    if not target.is_file():
        return None
    shutil.copymode(target, staged)
    return _fingerprint([content])


def _stage_folder(staged: Path, target: Path, files: Mapping[str, Content | None], staging: Staging) -> str | None:
    written = {name: content for name, content in files.items() if content is not None}
    parents = {Path(parent) for parent in {name.rpartition("/")[0] for name in written} if parent}
    folders = sorted({staged, *(staged / each for parent in parents for each in (parent, *parent.parents))})
    for each in folders:
        staging.make_folder(each)
    for name, content in written.items():
        staging.write(staged / name, _bytes_of(content))
    return _fingerprint(files.values()) if target.exists() else None


def _take_steps(folder: Path, steps: Sequence[_Step], undo: _Undo, *, durable: bool, is_resumed: bool) -> None:
    """Take the steps that are still to take, and add to `undo` what reverses each."""
    work = folder / WORK_FOLDER
    for number, step in enumerate(steps):
        staged, aside, target = work / f"{number}.new", work / f"{number}.old", folder / step.path
        if step.kind != "folder" and target.is_dir() and not target.is_symlink():
            raise IsADirectoryError(errno.EISDIR, f"{target} is a folder, where a file belongs")
        if step.kind == "removal":
            if os.path.lexists(target) and not os.path.lexists(aside):
                _move(target, aside, undo)
        elif is_resumed and _is_taken(step, staged):
            continue
        elif step.kind == "file":
            _put_file(step, staged, aside, target, undo)
        else:
            _put_folder(step, staged, aside, target, undo)
    if durable:
        for parent in {(folder / step.path).parent for step in steps}:
            flush_folder(parent)


def _is_taken(step: _Step, staged: Path) -> bool:
    """A step that was taken has left nothing staged, or else the version that it replaced."""
    if not staged.exists():
        return True
    if step.fingerprint is None:
        return False
    paths = [staged] if step.kind == "file" else [staged / name for name in step.names]
    return _fingerprint(path if path.is_file() else None for path in paths) != step.fingerprint


def _put_file(step: _Step, staged: Path, aside: Path, target: Path, undo: _Undo) -> None:
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        _move(staged, target, undo)
    elif step.fingerprint and _exchange(staged, target):
        undo.append(partial(_exchange_back, staged, target))
    else:
        aside.unlink(missing_ok=True)
        _link(target, aside)
        staged.replace(target)
        undo += [partial(aside.replace, target), partial(_link, target, staged)]


def _put_folder(step: _Step, staged: Path, aside: Path, target: Path, undo: _Undo) -> None:
    """Put a subfolder in place, or take it away if nothing is left in it."""
    if target.exists() and not aside.exists():
        _carry_over(target, staged, set(step.names))
        if step.fingerprint and any(staged.iterdir()) and _exchange(staged, target):
            undo.append(partial(_exchange_back, staged, target))
            return
        _move(target, aside, undo)
    if any(staged.iterdir()):
        _move(staged, target, undo)


def _carry_over(old: Path, new: Path, changed: Collection[str]) -> None:
    """Give the new version of a subfolder everything in the old that the commit does not change."""
    own = {name.partition("/")[0] for name in changed}
    for name in {
        each.name for each in new.iterdir()
    } - own:  # carried by an attempt that was cut off, and perhaps outdated
        if (new / name).is_dir() and not (new / name).is_symlink():
            shutil.rmtree(new / name)
        else:
            (new / name).unlink()
    for entry in list(os.scandir(old)):
        is_folder = entry.is_dir(follow_symlinks=False)
        if entry.name in own and is_folder:
            raise IsADirectoryError(errno.EISDIR, f"the folder {entry.path} is in the way")
        if is_folder:
            shutil.copytree(entry.path, new / entry.name, symlinks=True, copy_function=_link)
        elif entry.name not in own:
            _link(entry.path, new / entry.name)
    shutil.copymode(old, new)


def _read_journal(folder: Path) -> list[_Step]:
    """The journal's steps. Anyone may have written it, so none may reach outside the folder."""
    work = folder / WORK_FOLDER
    try:
        journal = json.loads((work / JOURNAL).read_bytes())
        if journal["format_version"] != _JOURNAL_VERSION:
            raise ValueError("another release of indexctl wrote it")
        steps = [_Step(**fields) for fields in journal["steps"]]
        for number, step in enumerate(steps):
            if step.kind not in ("file", "folder", "removal"):
                raise ValueError(f"'{step.kind}' is no kind of step")
            reached = [(folder / step.path).parent]
            if step.kind == "folder":
                reached += [folder / step.path, work / f"{number}.new"]
            is_plain = all(_stays_inside(name) for name in (step.path, *step.names))
            if not is_plain or not all(path.resolve().is_relative_to(folder.resolve()) for path in reached):
                raise ValueError(f"'{step.path}' leads out of the folder")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise OutputError(
            f"An interrupted write cannot be finished from {work / JOURNAL} ({error}). "
            f"Restore {folder} from a backup, or delete {work} and check the files that remain."
        ) from error
    return steps


def _require_inside(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if not _stays_inside(name):
            raise OutputError(f"'{name}' is not a path inside {folder}, so nothing was written. Choose another name.")


def _stays_inside(name: str) -> bool:
    parts = name.replace(os.sep, "/").split("/")
    return not os.path.splitdrive(name)[0] and not {"", ".", "..", WORK_FOLDER} & set(parts)


def _discard(work: Path, durable: bool) -> None:
    (work / JOURNAL).unlink(missing_ok=True)
    if durable:
        flush_folder(work)
    if os.path.lexists(work):
        shutil.rmtree(work)


def _fingerprint(contents: Iterable[Content | None]) -> str:
    total = hashlib.sha256()
    for content in contents:
        total.update(b"absent" if content is None else hashlib.sha256(_bytes_of(content)).digest())
    return total.hexdigest()


def _bytes_of(content: Content) -> bytes:
    return content.read_bytes() if isinstance(content, Path) else content


def _move(source: Path, target: Path, undo: _Undo) -> None:
    source.replace(target)
    undo.append(partial(target.replace, source))


def _link(source: str | Path, copy: str | Path) -> None:
    try:
        os.link(source, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, copy, follow_symlinks=False)


@cache
def _system_library() -> Any:
    import ctypes

    return None if sys.platform == "win32" else ctypes.CDLL(None)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two files or folders in one step, where the system can."""
    system, here = _system_library(), _AT_WORKING_FOLDER
    if hasattr(system, "renameat2"):
        return bool(system.renameat2(here, bytes(one), here, bytes(other), _RENAME_EXCHANGE) == 0)
    if hasattr(system, "renamex_np"):
        return bool(system.renamex_np(bytes(one), bytes(other), _RENAME_EXCHANGE) == 0)
    return False


def _exchange_back(one: Path, other: Path) -> None:
    if not _exchange(one, other):
        raise OSError(errno.EIO, f"{other} could not be put back")
