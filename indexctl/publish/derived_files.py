"""derived.csv, and the unrounded figures that its series go on from."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path

import polars as pl

from indexctl.calculation.derived import derive
from indexctl.calculation.series import LEVELS_SCHEMA
from indexctl.market.market import Market
from indexctl.methodology.derived import lineage
from indexctl.methodology.rules import Methodology
from indexctl.publish.compare import Difference, compare_levels
from indexctl.publish.encoding import digest
from indexctl.publish.level_files import DERIVED, DERIVED_STATE, level_pattern
from indexctl.publish.store import reading


def derived_frame(
    methodology: Methodology,
    market: Market,
    levels: bytes,
    adopted: bool = False,
    state: bytes | None = None,
    after: date = date.min,
) -> pl.DataFrame:
    """The derived series of a levels.csv. Those that a `state` holds under today's definitions go on `after` a day.

    They follow the levels as written, so that a series added later has the history that it would have had all along.
    """
    rows, saved = pl.read_csv(levels, schema=LEVELS_SCHEMA), {}
    if state:
        earlier = parse_derived(state, Path(DERIVED_STATE)).filter(pl.col("date") <= after)
        if earlier["date"].equals(rows["date"].head(earlier.height)):
            headings = {name: _state_heading(methodology, name) for name in methodology.derived_names}
            saved = {name: earlier[own].to_numpy() for name, own in headings.items() if own in earlier.columns}
    return derive(methodology, market, rows, adopted, saved)


def derived_csv(methodology: Methodology, frame: pl.DataFrame) -> bytes:
    return _written(frame, level_pattern(methodology))


def state_csv(methodology: Methodology, frame: pl.DataFrame) -> bytes:
    return _written(frame.rename({name: _state_heading(methodology, name) for name in frame.columns[1:]}), "%r")


def _written(frame: pl.DataFrame, pattern: str) -> bytes:
    lines = [",".join(frame.columns)]
    for day, *levels in frame.iter_rows():
        lines.append(",".join([str(day), *("" if level is None else pattern % level for level in levels)]))
    return "\n".join([*lines, ""]).encode()


def _state_heading(methodology: Methodology, name: str) -> str:
    """A series' name and a hash of all that defines it, so that an edited series is worked out from its start."""
    changes, previous = [], None
    for rules in methodology.versions:
        defined = rules.spec.derived
        chain = [defined[each].model_dump(exclude_defaults=True) for each in lineage(name, defined)[:-1]]
        if chain != previous:
            changes.append((rules.start, chain))
        previous = chain
    return f"{name}@{digest(repr(changes).encode())[:12]}"


def parse_derived(content: bytes, path: Path) -> pl.DataFrame:
    with reading(path):
        cells = pl.read_csv(content, infer_schema=False)
        return cells.select(pl.col("date").str.to_date("%Y-%m-%d"), pl.exclude("date").cast(pl.Float64))


def derived_as_known(tables: Mapping[str, bytes], is_kept: bool) -> pl.DataFrame | None:
    """What the data gave at the last run, unrounded, if a kept correction leaves other figures in derived.csv."""
    if not is_kept or DERIVED_STATE not in tables:
        return None
    return parse_derived(tables[DERIVED_STATE], Path(DERIVED_STATE)).rename(lambda name: name.partition("@")[0])


def compare_derived(old: pl.DataFrame, new: pl.DataFrame, tolerance: float, count_added: bool) -> list[Difference]:
    """The series that only one side has, and then each day on which the others differ."""
    sides = {name: "first" for name in old.columns if name not in new.columns}
    if count_added:
        sides |= {name: "second" for name in new.columns if name not in old.columns}
    found = [Difference("missing", name, f"a series of {DERIVED} only in the {side}") for name, side in sides.items()]
    shared = [name for name in old.columns if name in new.columns and name != "date"]
    if shared and not old.select("date", *shared).equals(new.select("date", *shared)):
        found += compare_levels(old, new, tolerance, shared)
    return found
