"""Delta Lake, Iceberg and Hudi keep deleted rows in their Parquet files, and say in a log which rows count."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from indexctl.errors import DataError
from indexctl.market.daily_files import IMPORTED
from indexctl.market.object_store import is_remote, read_object

_SIGNS = {"/_delta_log/": "Delta Lake", ".metadata.json": "Iceberg", "/.hoodie/": "Hudi"}
_DELTA_COMMIT = re.compile(r"[^/]+/_delta_log/(\d{20})\.json")


def refuse_logged_tables(location: str, paths: Sequence[str], tables: dict[str, list[str]]) -> None:
    """Raise for a table whose files may hold rows that its log has deleted."""
    logged = {
        path.partition("/")[0]: kind
        for path in paths
        for sign, kind in _SIGNS.items()
        if sign in path and (kind != "Iceberg" or "/metadata/" in path)
    }
    for files in tables.values():
        top = files[0].partition("/")[0]
        if top not in logged or (logged[top] == "Delta Lake" and _only_grew(location, top, paths, files)):
            continue
        raise DataError(
            f"{location}/{top} is a table in {logged[top]} format, whose Parquet files may hold deleted rows. "
            "Export its current rows as plain Parquet, and put them in its place."
        )


def _only_grew(location: str, top: str, paths: Sequence[str], files: Sequence[str]) -> bool:
    """Whether a Delta log is whole, and shows that the files that are there hold just the table's rows."""
    log = (_DELTA_COMMIT.fullmatch(path) for path in paths if path.startswith(f"{top}/"))
    commits = {int(found[1]): f"{location}/{found[0]}" for found in log if found}
    if sorted(commits) != list(range(len(commits))):
        return False
    live = set()
    try:
        for _, path in sorted(commits.items()):
            content = read_object(path) if is_remote(path) else Path(path).read_bytes()
            for action in map(json.loads, content.splitlines()):
                settings = action.get("metaData", {}).get("configuration") or {}
                if settings.get("delta.columnMapping.mode", "none") != "none":
                    return False
                if added := action.get("add"):
                    if added.get("deletionVector"):
                        return False
                    live.add(f"{top}/{unquote(added['path'])}")
                if removed := action.get("remove"):
                    live.discard(f"{top}/{unquote(removed['path'])}")
    except (OSError, ValueError, KeyError, AttributeError):
        return False
    return live == {file for file in files if not file.rpartition("/")[2].startswith(IMPORTED)}
