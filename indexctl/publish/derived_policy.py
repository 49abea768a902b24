"""How the derived series that the data give now join those that are published."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from indexctl.calculation.feed import Feed
from indexctl.publish.compare import TOLERANCE, Difference
from indexctl.publish.corrections import Correction, as_known
from indexctl.publish.derived_files import (
    compare_derived,
    derived_as_known,
    derived_csv,
    derived_frame,
    parse_derived,
    state_csv,
)
from indexctl.publish.encoding import digest
from indexctl.publish.level_files import DERIVED, DERIVED_STATE, LEVELS, split_after
from indexctl.publish.published import Published


class DerivedDays:
    """An index's derived series up to `last`, going on from those of the day `after`. Without any, it does nothing.

    `fresh` holds their files as the data give them. `against_published` is how those differ from derived.csv, and
    `news` is the part of that which has not been kept before. A series that is new differs from nothing.
    """

    def __init__(self, feed: Feed, published: Published, levels: bytes, after: date, last: date) -> None:
        self.fresh: dict[str, bytes] = {}
        self.against_published = self.news = Correction()
        self.is_lost = False  # derived.csv is missing or edited, and the data no longer give it
        self._published, self._until = published, min(last, published.last_day or date.min)
        methodology, tables = feed.methodology, published.intact_tables
        self._old = tables.get(DERIVED)
        listed = published.levels_manifest.get("files", {}).get(DERIVED)
        if not methodology.derived_names and not listed:
            return

        is_kept = bool(published.levels_manifest.get("kept"))
        if is_kept and after > date.min:
            levels = split_after(as_known(tables, LEVELS), after)[0] + split_after(levels, after)[1]
        adopted, state = published.adoption is not None, tables.get(DERIVED_STATE)
        exact = derived_frame(methodology, feed.market, levels, adopted, state, after)
        self._new, self._state = derived_csv(methodology, exact), state_csv(methodology, exact)
        if methodology.derived_names:
            self.fresh = {DERIVED: self._new, DERIVED_STATE: self._state}
        published_days, _ = split_after(self._new, self._until)
        if self._old is None:
            self.is_lost = listed is not None and listed != digest(published_days)
        elif split_after(self._old, self._until)[0] != published_days:
            old, new = (parse_derived(table, published.path / DERIVED) for table in (self._old, self._new))
            self.against_published = self._correction(old, new)
            known = derived_as_known(tables, is_kept)
            self.news = self.against_published if known is None else self._correction(known, exact)

    def _correction(self, old: pl.DataFrame, new: pl.DataFrame) -> Correction:
        old, new = (side.filter(pl.col("date") <= self._until) for side in (old, new))
        if not old.height:
            return Correction()
        found = []
        for each in compare_derived(old, new, TOLERANCE, count_added=False):
            if each.kind == "missing":
                found.append(Difference("derived", str(old["date"][0]), f"{each.subject} is no longer defined"))
            else:
                found.append(replace(each, kind="derived"))
        return Correction(found, _largest_change(old, new)) if found else Correction()

    def extended(self) -> dict[str, bytes]:
        """The files with the published figures as they stand, the new days, and all the days of any new series."""
        if self._old is None:
            return self.fresh
        if self._new.startswith(self._old):
            return {DERIVED: self._new, DERIVED_STATE: self._state}
        old, new = (pl.read_csv(table, infer_schema=False) for table in (self._old, self._new))
        added = new.select("date", *(name for name in new.columns if name not in old.columns))
        widened = old.join(added, on="date", how="left", maintain_order="left")
        joined = pl.concat([widened, new.filter(pl.col("date") > str(self._published.last_day))], how="diagonal")
        order = dict.fromkeys([*new.columns, *old.columns])
        return {DERIVED: joined.select(*order).write_csv().encode(), DERIVED_STATE: self._state}


def _largest_change(old: pl.DataFrame, new: pl.DataFrame) -> float:
    if not set(old.columns) <= set(new.columns) or not old["date"].equals(new["date"]):
        return np.inf
    before, now = (side.select(old.columns[1:]).fill_null(0).to_numpy() for side in (old, new))
    moved = before != now
    with np.errstate(divide="ignore"):
        return float(np.abs(now[moved] / before[moved] - 1).max(initial=0))
