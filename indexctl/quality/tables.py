"""Errors in a data folder's rows and keys, and a view of the folder without the invalid rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import polars as pl

from indexctl.errors import DataError
from indexctl.market.factor_covariances import unsound_matrices
from indexctl.market.faults import faults
from indexctl.market.folder import DataFolder
from indexctl.market.parts import DTYPES
from indexctl.market.schema import COVARIANCES_TABLE, FLOAT_COLUMNS, TABLES, Kind, table_schema
from indexctl.market.tables import clash_remedy, describe_key
from indexctl.words import listed, plural

_MOST_OF_A_KIND = 100
_STRAY_GAP_DAYS, _MOST_STRAY_DAYS = 366, 3
_MANY_UNKNOWN_IDS = 0.02  # of those with prices; more than this suggests that two tables use different ids


@dataclass(frozen=True)
class Finding:
    """An error stops a run. A warning may make one silently wrong, and `harm` ranks how much."""

    level: Literal["error", "warning"]
    kind: str
    where: str
    message: str
    harm: float = 0.0
    id: str | None = None
    day: date | None = None


def _place(row: dict[str, Any]) -> str:
    return f"{row['_file']}, row {row['_row']}"


def _is_blank(column: str, kind: Kind) -> pl.Expr:
    if kind == "text":
        return pl.col(column).cast(pl.String).fill_null("") == ""
    return pl.col(column).is_null()


class CleanFolder(DataFolder):
    """Reads every table once, notes its findings, and serves the remaining rows, so that checking can go on."""

    def __init__(self, location: str, last: date | None) -> None:
        super().__init__(location)
        self.findings: list[Finding] = []
        self.frames: dict[str, pl.DataFrame] = {}
        if "prices" not in self.tables:
            self.require("prices")
        for table in list(self.tables):
            try:
                self._load(table, last)
            except DataError as error:
                self.findings.append(Finding("error", "unreadable table", "", str(error)))
                del self.tables[table]
        self.is_usable = "prices" in self.frames and self.frames["prices"].height > 0
        if self.is_usable:
            self.findings += self._unknown_ids()
        elif "prices" in self.frames:
            self.findings.append(Finding("error", "no prices", self.where("prices"), "no usable row. Add prices."))

    def scan(self, table: str, columns: Sequence[str], first: date | None, last: date | None) -> pl.LazyFrame:
        rows = self.frames[table].lazy()
        if "date" in self.columns(table):
            rows = rows.filter(pl.col("date").is_between(first or date.min, last or date.max))
        return rows.select(columns)

    def places(self, table: str, keys: Sequence[tuple[date, str]]) -> list[str]:
        """The file and row of each date and id."""
        wanted = pl.DataFrame(keys, {"date": pl.Date, "id": pl.String}, orient="row")
        rows = self.frames[table].join(wanted, on=["date", "id"], how="semi").sort("_file", "_row")
        found = {(row["date"], row["id"]): _place(row) for row in rows.iter_rows(named=True)}
        return [found.get(key, self.where(table)) for key in keys]

    def _misnamed_files(self, table: str, frame: pl.DataFrame) -> list[Finding]:
        """A job opens only its window's daily files, so it would miss a row that lies in another day's."""
        named = {f"{self.location}/{file}": day for file, day in self.daily_files(table).items()}
        if not named:
            return []
        dates = frame.select("_file", "date").drop_nulls().unique().sort("_file", "date").rows()
        strays = {file: day for file, day in dates if named.get(file, day) != day}
        if len(strays) == len(named):  # a job sees that for itself, and opens them all
            return []
        remedy = "which a job may miss. Move them to that day's file, or take the date out of this file's name."
        return [
            Finding("error", "misnamed file", file, f"it is named for {named[file]} but has rows of {day}, {remedy}")
            for file, day in strays.items()
        ]

    def _load(self, table: str, last: date | None) -> None:
        self._parts_of(table)  # every file's columns count, not only a sample's
        have = self.columns(table)
        schema = table_schema(table, have)
        if table not in TABLES and "id" in schema.columns and "id" not in have:
            message = "it has no column 'id' and is not a standard table, so nothing reads it."
            self.findings.append(Finding("warning", "unused table", self.where(table), message))
            return
        frame = self.numbered(table, list(have)).with_columns(pl.col(pl.Float64).fill_nan(None))
        frame = frame.with_columns(
            pl.lit(None, DTYPES[kind]).alias(n) for n, kind in schema.columns.items() if n not in have
        )
        if "date" in have:
            self.findings += self._misnamed_files(table, frame)
        if last and "date" in have:
            frame = frame.filter((pl.col("date") <= last) | pl.col("date").is_null())
        blanks = [
            (_is_blank(name, kind), f"'{name}' is empty. Fill it in, or remove the row.")
            for name, kind in have.items()
            if name == "date" or (name in schema.required and name != "close")
        ]
        for test, problem in (*blanks, *faults(table, frame.columns)):
            bad = frame.filter(test)
            for row in bad.head(_MOST_OF_A_KIND).iter_rows(named=True):
                key = describe_key({name: row[name] for name in schema.key if row[name] is not None})
                self.findings.append(Finding("error", "invalid row", _place(row), f"{key}: {problem.format(**row)}"))
            self._note_rest(table, "invalid row", bad.height)
            frame = frame.filter(~test.fill_null(False)) if bad.height else frame
        if table == "prices":
            frame = self._without_strays(frame)
        if table == "shares":
            self.findings += _unusable_floats(frame, have)
        self.frames[table] = self._without_duplicates(table, frame, list(have))
        if schema is COVARIANCES_TABLE:
            problems = unsound_matrices(self.frames[table])
            self.findings += (Finding("error", "covariances", self.where(table), p) for p in problems[:_MOST_OF_A_KIND])
            self._note_rest(table, "covariances", len(problems))

    def _without_strays(self, prices: pl.DataFrame) -> pl.DataFrame:
        """Name the rows of a few dates that lie over a year from all the others, as when 2042 is typed for 2024."""
        days = prices.select(pl.col("date").unique().sort())
        stretch = (pl.col("date").diff().dt.total_days().fill_null(0) > _STRAY_GAP_DAYS).cum_sum()
        days = days.with_columns(stretch=stretch).with_columns(is_stray=pl.len().over("stretch") <= _MOST_STRAY_DAYS)
        if days["is_stray"].all() or not days["is_stray"].any():
            return prices
        is_stray = pl.col("date").is_in(days.filter("is_stray")["date"].implode())
        for rows in prices.filter(is_stray).sort("date", "_file", "_row").partition_by("date"):
            row = rows.row(0, named=True)
            others = f" (and {plural(rows.height - 1, 'other row')})" if rows.height > 1 else ""
            message = (
                f"{row['id']} on {row['date']}{others} is over a year from the other prices: likely a mistyped date. "
                "Correct it, or remove the row."
            )
            found = Finding("warning", "stray date", _place(row), message, float("inf"), row["id"], row["date"])
            self.findings.append(found)
        return prices.filter(~is_stray)

    def _without_duplicates(self, table: str, frame: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
        key = list(table_schema(table, columns).key)
        if frame.select(key).hash_rows().n_unique() == frame.height:
            return frame
        twice = frame.filter(frame.select(key).is_duplicated()).sort(*key, "_file", "_row")
        distinct = twice.unique(columns, keep="first", maintain_order=True)
        clashes = distinct.filter(distinct.select(key).is_duplicated())
        groups = clashes.head(10 * _MOST_OF_A_KIND).partition_by(key)[:_MOST_OF_A_KIND]
        for one, other, *_ in (group.rows(named=True) for group in groups if group.height > 1):
            differences = listed(
                f"{name} {one[name]} and {other[name]}" for name in columns if one[name] != other[name]
            )
            subject = describe_key({name: one[name] for name in key if one[name] is not None})
            message = f"duplicate rows for {subject} disagree ({differences}). {clash_remedy(table, one)}"
            self.findings.append(Finding("error", "duplicate", f"{_place(one)} and {_place(other)}", message))
        self._note_rest(table, "duplicate", clashes.select(key).n_unique())
        if repeats := twice.height - distinct.height:
            where = _place(twice.filter(~pl.struct(columns).is_first_distinct()).row(0, named=True))
            message = f"{plural(repeats, 'row')} exactly repeat another; each counts once. Remove the repeats."
            self.findings.append(Finding("warning", "duplicate", where, message))
        return frame.unique(key, keep="first", maintain_order=True)

    def _note_rest(self, table: str, kind: str, count: int) -> None:
        if count > _MOST_OF_A_KIND:
            message = f"{count - _MOST_OF_A_KIND:,} more with the same fault."
            self.findings.append(Finding("error", kind, self.where(table), message, harm=-1))

    def _unknown_ids(self) -> Iterator[Finding]:
        """Ids with prices that `securities` lacks, and ids in other tables that have no prices."""
        priced = self.frames["prices"]["id"].unique()
        described = self.frames["securities"]["id"].unique() if "securities" in self.frames else None
        for table, frame in self.frames.items():
            if "id" not in frame.columns:
                continue
            if table == "prices":
                if described is None:
                    continue
                known, effect = described, "have no row in securities, so they fail screens on it"
            else:
                known, effect = priced, "have no prices, so their rows are never used"
                if table != "securities" and described is not None:
                    known = pl.concat([priced, described])
            unknown = frame.filter(~pl.col("id").is_in(known.implode())).sort("_file", "_row")
            if unknown.is_empty():
                continue
            ids = unknown["id"].unique(maintain_order=True)
            message = f"{plural(ids.len(), 'id')} ({listed(ids, 4)}) {effect}. Check that the tables use the same ids."
            is_serious = ids.len() > _MANY_UNKNOWN_IDS * priced.len() or table == "overrides"
            harm = float("inf") if is_serious else 0.0
            yield Finding("warning", "unknown id", _place(unknown.row(0, named=True)), message, harm)


def _unusable_floats(shares: pl.DataFrame, kinds: dict[str, Kind]) -> Iterator[Finding]:
    """Warnings, not errors, because a column of either name may be the user's own."""
    for column in FLOAT_COLUMNS:
        if column not in kinds:
            continue
        value = pl.col(column)
        if kinds[column] != "number":
            bad, wanted = shares.filter(value.is_not_null()), "a number"
        elif column == "free_float":
            bad, wanted = shares.filter(~value.is_between(0, 1)), "a fraction from 0 to 1, such as 0.85"
        else:
            bad, wanted = shares.filter(value < 0), "zero or more"
        for row in bad.head(1).iter_rows(named=True):
            others = f" (and in {plural(bad.height - 1, 'other row')})" if bad.height > 1 else ""
            message = f"{row['id']}: {column} is {row[column]}{others}, but for float shares it must be {wanted}."
            yield Finding("warning", "unusable float", _place(row), message, float("inf"))
