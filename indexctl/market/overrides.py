"""An index committee's decisions."""

from dataclasses import dataclass
from datetime import date

import polars as pl

from indexctl.market.folder import DataFolder
from indexctl.market.tables import read_rows

EVERY_INDEX = "*"


@dataclass(frozen=True)
class Override:
    """One row of `overrides`: what the committee decided for a security, in one index or in every one."""

    date: date
    index: str
    id: str
    action: str
    value: float | None
    reason: str

    def is_for(self, index: str) -> bool:
        return self.index.casefold() in (index.casefold(), EVERY_INDEX)


def read_overrides(folder: DataFolder, last: date | None) -> list[Override]:
    if "overrides" not in folder.tables:
        return []
    frame = read_rows(folder, "overrides", ["value", "reason"], last).frame
    rows = frame.with_columns(pl.col("action").str.to_lowercase()).sort("date", "id", "action", "index")
    return [Override(**row) for row in rows.iter_rows(named=True)]
