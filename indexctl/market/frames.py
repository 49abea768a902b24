"""Tables that are given as frames in memory, served as a data folder's are."""

import re
from collections.abc import Mapping
from typing import Any

import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.market.folder import DataFolder
from indexctl.market.listing import Listing
from indexctl.words import first_line

_LOCATION = "data"  # what messages call them: data/prices, row 3


class Frames(DataFolder):
    """Polars or pandas frames by the names of their tables. They go through the same checks as files."""

    def __init__(self, frames: Mapping[str, Any]) -> None:
        for name in frames:
            if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
                raise UsageError(f"{name!r} cannot be a table's name. Use one in lower case, such as 'prices'.")
        if "prices" not in frames:
            raise DataError("data has no table 'prices'. Add a frame with the columns date, id and close.")
        super().__init__(_LOCATION, Listing({name: [name] for name in sorted(frames)}, False, {}))
        for name, frame in frames.items():
            self.serve(name, _as_polars(name, frame))


def _as_polars(name: str, frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame):
        return frame
    try:
        if isinstance(frame, pl.LazyFrame):
            return frame.collect()
        if type(frame).__module__.partition(".")[0] == "pandas" and hasattr(frame, "columns"):
            # A named index, such as the dates, is a column like any other.
            index = [level for level in frame.index.names if level is not None and level not in frame.columns]
            converted: pl.DataFrame = pl.from_pandas(frame.reset_index(index) if index else frame)
            return converted
    except (ValueError, TypeError, pl.exceptions.PolarsError) as error:
        raise DataError(f"data['{name}'] cannot be read ({first_line(error)}). Give each column one type.") from error
    raise UsageError(f"data['{name}'] is a {type(frame).__name__}. Give a polars or pandas DataFrame.")
