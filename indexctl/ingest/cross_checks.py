"""Warnings that need both the new rows and what is stored, and are the same whichever table is imported first."""

import polars as pl

from indexctl.ingest.batch import DTYPES, Log, Request
from indexctl.market.adjusted import SPINOFF_ADVICE
from indexctl.market.folder import DataFolder
from indexctl.market.schema import ADJUSTED_TO, VOLUME_ADJUSTED_TO, table_schema
from indexctl.words import listed

_TYPE = pl.col("type")


def warn_of_adjustments(rows: pl.DataFrame, folder: DataFolder | None, request: Request, log: Log) -> None:
    """Warn where closes and actions may be adjusted in ways that do not fit together."""
    if request.table not in ("prices", "actions") or (request.table == "prices" and ADJUSTED_TO not in rows.columns):
        return
    stored = _Stored(folder, rows["id"].unique())
    actions = stored.rows("actions", ["type", ADJUSTED_TO])
    if request.table == "actions":
        new = rows.with_columns(pl.lit(None, pl.Date).alias(name) for name in {ADJUSTED_TO} - {*rows.columns})
        new = new.select(actions.columns)
        _warn_of_later_splits(new.join(actions, on=["date", "id", "type"], how="anti"), actions, stored, log)
        actions = pl.concat([actions.join(new, on=["date", "id", "type"], how="anti"), new])
        closes = stored.spans(ADJUSTED_TO)
    else:
        closes = _spans(rows.lazy(), ADJUSTED_TO).collect()
    inside = actions.join(closes, on="id").filter(pl.col("date").is_between("_first", "_up_to", "right"))
    if (spinoffs := inside.filter(_TYPE == "spinoff")).height:
        log.warn(f"Adjusted closes span the spin-off of {_named(spinoffs)}. {SPINOFF_ADVICE}")
    splits = inside.filter(_TYPE == "split").group_by("id").agg(_split=pl.col("date").max())
    unmarked = actions.filter(_TYPE == "dividend", pl.col(ADJUSTED_TO).is_null()).join(splits, on="id")
    unmarked = unmarked.filter(pl.col("date") < pl.col("_split"))
    if unmarked.height and not (request.table == "actions" and request.adjusted is False):
        log.warn(
            f"The closes of {listed(unmarked['id'].unique().sort(), 5)} are adjusted for splits, but earlier dividends "
            "count as paid. If those are adjusted too, as Yahoo's are, import them with --adjusted --replace."
        )


def _warn_of_later_splits(new: pl.DataFrame, actions: pl.DataFrame, stored: "_Stored", log: Log) -> None:
    """Stored values may reflect a split after their file's last date. Only closes on both sides of it would show."""
    splits = new.filter(_TYPE == "split").select("date", "id")
    if splits.is_empty():
        return
    dividends = _spans(pl.concat([actions, new]).lazy(), ADJUSTED_TO).collect()
    closes = stored.spans(ADJUSTED_TO).filter(pl.col("_last") <= pl.col("_up_to"))
    for values, spans in (("closes", closes), ("volumes", stored.spans(VOLUME_ADJUSTED_TO)), ("dividends", dividends)):
        later = splits.join(spans, on="id").filter(pl.col("date") > pl.col("_up_to"))
        if later.height:
            log.warn(
                f"The split of {_named(later)} is later than the day up to which the stored {values} are adjusted. "
                "If they were downloaded after it, import them again with --replace and --adjusted-to with that day."
            )


def warn_of_twin_ids(rows: pl.DataFrame, folder: DataFolder | None, table: str, log: Log) -> None:
    """Without a securities table, nothing says whether `alp` and `ALP` are one security."""
    new = rows["id"].unique()
    ids = [new]
    for name in dict.fromkeys([table, "prices"]):
        if folder and name in folder.tables and "id" in table_schema(name).columns:
            ids.append(folder.collect(name, folder.scan(name, ["id"], None, None).unique())["id"])
    spellings = pl.concat(ids).unique().sort().to_frame()
    upper = pl.col("id").str.to_uppercase()
    twins = spellings.filter(upper.is_duplicated(), upper.is_in(new.str.to_uppercase().implode()))
    if twins.height:
        pairs = twins.group_by(upper.alias("_upper"), maintain_order=True).agg(pl.col("id").str.join("/"))["id"]
        log.warn(
            f"Some ids differ only in case, and count as separate securities: {listed(pairs, 5)}. "
            "If they are the same, spell them alike, or import a securities table first."
        )


class _Stored:
    """The stored rows of the securities that an import brings."""

    def __init__(self, folder: DataFolder | None, ids: pl.Series) -> None:
        self._folder, self._is_wanted = folder, pl.col("id").is_in(ids.implode())

    def rows(self, table: str, columns: list[str]) -> pl.DataFrame:
        names, folder = ["date", "id", *columns], self._folder
        if folder is None or table not in folder.tables:
            kinds = table_schema(table).columns
            return pl.DataFrame(schema={name: DTYPES[kinds[name]] for name in names})
        return folder.collect(table, folder.scan(table, names, None, None).filter(self._is_wanted))

    def spans(self, mark: str) -> pl.DataFrame:
        folder = self._folder
        if folder is None or mark not in folder.columns("prices"):
            return pl.DataFrame(schema={"id": pl.String, "_first": pl.Date, "_last": pl.Date, "_up_to": pl.Date})
        rows = folder.scan("prices", ["date", "id", mark], None, None).filter(self._is_wanted)
        return folder.collect("prices", _spans(rows, mark))


def _spans(rows: pl.LazyFrame, mark: str) -> pl.LazyFrame:
    """For each security, the dates of its first adjusted row and its last row, and the latest day of adjustment."""
    day, is_adjusted = pl.col("date"), pl.col(mark) > pl.col("date")
    spans = rows.group_by("id").agg(
        _first=day.filter(is_adjusted).min(), _last=day.max(), _up_to=pl.col(mark).filter(is_adjusted).max()
    )
    return spans.drop_nulls("_up_to")


def _named(actions: pl.DataFrame) -> str:
    return listed((f"{name} on {day}" for name, day in actions.select("id", "date").sort("id", "date").rows()), 5)
