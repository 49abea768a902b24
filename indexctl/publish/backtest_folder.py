"""The folder of a backtest, or of a sweep's variant: a later one replaces its files, and nothing else."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from indexctl.errors import DataError, OutputError
from indexctl.publish.commit import DATED_FOLDER, VARIANT_MANIFEST, Changes, commit, recover
from indexctl.publish.level_files import DAILY, DERIVED, EVENTS, LEVELS, LEVELS_MANIFEST
from indexctl.publish.review_files import MANIFEST
from indexctl.publish.store import BACKTEST_MANIFEST, HELD, SUPERSEDED, read_backtest_manifest, read_manifest, signature

# Unless a backtest's manifest accounts for them, these show that the folder is a live index's.
_SIGNS_OF_PUBLISHING = (LEVELS, LEVELS_MANIFEST, DAILY, HELD, SUPERSEDED, "state", "audit.jsonl")


def require_scratch(folder: Path) -> None:
    """Raise if the folder holds reviews or levels that no backtest wrote."""
    recover(folder.parent, folder.name)
    _replaceable(folder, {})


def save_backtest(out: Path, index: str, files: Mapping[str, bytes]) -> None:
    """Replace the files of an earlier backtest or variant, if there is one, with these."""
    recover(out, index)
    before = signature(out / index)
    changes = Changes(remove=_replaceable(out / index, files), write=dict(files))
    commit(out, index, changes, expected=before, durable=False)


def _replaceable(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """The files and folders of the earlier backtest. Raises if others were published, or are in the way of `files`."""
    if not folder.is_dir():
        return []
    present, own = sorted(each.name for each in folder.iterdir()), _written_earlier(folder)
    for name in present:
        is_review = DATED_FOLDER.fullmatch(name) and (folder / name / MANIFEST).exists()
        if name not in own and (is_review or name in _SIGNS_OF_PUBLISHING or name in files):
            raise OutputError(
                f"{folder} holds {name}, which no backtest wrote, and a backtest replaces only an earlier backtest. "
                "Choose another --out, or move that away."
            )
    return [name for name in present if name in own]


def _written_earlier(folder: Path) -> set[str]:
    """The names in the folder that the manifest of a backtest or of a variant accounts for."""
    if (folder / VARIANT_MANIFEST).is_file():
        try:
            paths = read_manifest(folder / VARIANT_MANIFEST, "files")["files"]
        except DataError:
            # A sweep makes a damaged variant again.
            paths = [each.name for each in folder.iterdir() if DATED_FOLDER.fullmatch(each.name)]
            paths += [LEVELS, EVENTS, DERIVED, LEVELS_MANIFEST, BACKTEST_MANIFEST]
        return {VARIANT_MANIFEST, *(path.partition("/")[0] for path in paths)}
    names: set[str] = set()
    with suppress(DataError):
        described = read_backtest_manifest(folder)
        names |= {*described["reviews"], *described["files"], LEVELS, EVENTS, LEVELS_MANIFEST, BACKTEST_MANIFEST}
        names |= {*read_manifest(folder / LEVELS_MANIFEST, "files")["files"]}
    return names
