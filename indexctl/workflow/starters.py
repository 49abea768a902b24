"""Writing what a new user starts from: the sample market, and a workspace."""

import io
from pathlib import Path

from indexctl.errors import OutputError
from indexctl.market.listing import FICTIONAL_MARKER, list_tables
from indexctl.methodology.model import json_schema
from indexctl.publish.encoding import digest, to_json
from indexctl.transaction import replace_file

SCHEMA_FILE = "methodology.schema.json"


def write_sample(folder: Path, seed: int) -> dict[str, int]:
    """Write the sample market and return its tables' row counts. Only an untouched sample is ever replaced."""
    from indexctl.sample.tables import ABOUT, OPTIONAL_TABLES, make_tables

    marker, tables = folder / FICTIONAL_MARKER, make_tables(seed)
    listed = marker.read_text(encoding="utf-8") if marker.is_file() else ""
    for name, files in list_tables(str(folder)).tables.items() if folder.is_dir() else ():
        is_sample = all(digest((folder / file).read_bytes()) in listed for file in files)
        if not is_sample and listed and name in OPTIONAL_TABLES:
            del tables[name]
        elif not is_sample and (name in tables or not listed):
            raise OutputError(
                f"{folder / files[0]} holds data that the sample must not mix with. Name an empty folder."
            )
    contents = {}
    for name, frame in tables.items():
        buffer = io.BytesIO()
        frame.rechunk().write_parquet(buffer, row_group_size=150_000)
        contents[f"{name}.parquet"] = buffer.getvalue()
    hashes = "".join(f"{digest(content)}  {name}\n" for name, content in contents.items())
    # The marker comes first and vouches for both versions, so that an interrupted write can be run again.
    replace_file(marker, f"{ABOUT}\n{hashes}{listed}".encode())
    for name, content in contents.items():
        replace_file(folder / name, content)
    replace_file(marker, f"{ABOUT}\n{hashes}".encode())
    return {name: frame.height for name, frame in tables.items()}


def write_workspace(folder: Path) -> dict[Path, bool]:
    """For each file, whether it was written. A user's own files are never replaced; the schema is refreshed."""
    files = {
        folder / "configs" / "my-index.toml": Path(__file__).with_name("starter.toml").read_bytes(),
        folder / "configs" / SCHEMA_FILE: to_json(json_schema()),
    }
    written = {path: path.name == SCHEMA_FILE or not path.exists() for path in files}
    for path, content in files.items():
        if written[path]:
            replace_file(path, content)
    (folder / "data").mkdir(exist_ok=True)
    return written
