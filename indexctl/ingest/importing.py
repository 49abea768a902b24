"""`indexctl import`, step by step.

1. Read each file into the table's columns, by a mapping or by its headers.
2. Match tickers to ids, and values to each security's currency.
3. Refuse bad values, and rows that contradict each other.
4. Sum quarters to trailing years, and turn weights into fractions.
5. Under the folder's lock, compare with what is stored, and write what is new.
"""

import re
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import date

import polars as pl

from indexctl.errors import DataError, UsageError
from indexctl.ingest import adjustment, conversions, cross_checks, split_evidence, statements, store
from indexctl.ingest.batch import STATED_IN, Log, Request, Skip
from indexctl.ingest.mapping import load_layout
from indexctl.ingest.merge import Counts, merge
from indexctl.ingest.reading import FileRead, read_file
from indexctl.ingest.sec import files as sec_files
from indexctl.ingest.tickers import identified
from indexctl.ingest.validation import refuse_bad_values, without_repeats
from indexctl.ingest.whole_lists import whole_lists
from indexctl.market.folder import DataFolder
from indexctl.market.schema import COVARIANCES_TABLE, SERIES, TABLES, market_cap_source, table_schema
from indexctl.tabular.archives import Member
from indexctl.tabular.sheet import Kind
from indexctl.words import listed, suggest

_SIZES = {"market_cap", "shares_outstanding"}


@dataclass(frozen=True)
class Imported:
    """What an import did, or would do in a dry run. `--json` prints these fields."""

    table: str
    path: str
    written: bool
    rows: int
    ids: int
    first_date: date | None
    last_date: date | None
    counts: Counts
    files: tuple[FileRead, ...]
    skipped: tuple[Skip, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    first_rows: tuple[dict[str, object], ...]


def import_files(request: Request) -> Imported:
    log = Log()
    _check_request(request)
    folder = DataFolder(request.data) if request.data.is_dir() else None
    kinds = folder.columns(request.table) if folder else {}
    elsewhere = _sizes_elsewhere(folder, request.table)
    if request.table == "shares" or (request.table not in ("securities", "fundamentals") and not elsewhere):
        kinds["market_cap"] = "number"
    rows, files, balances = _read_all(request, kinds, log)
    if table_schema(request.table, rows.columns) is COVARIANCES_TABLE:
        log.note(f'These are factor covariances: a risk model can name them, as covariances = "{request.table}".')
    elif request.table not in TABLES and request.table != SERIES:
        log.note(f"'{request.table}' is a table of your own: formulas can use its columns by name.")
    if rows.height:
        rows = _prepared(rows, balances, folder, request, log)
        _warn_of_rival_sizes(rows, folder, request.table, log)
        cross_checks.warn_of_adjustments(rows, folder, request, log)

    writes = rows.height > 0 and not request.dry_run
    with store.locked(request.data, request.table) if writes else nullcontext():
        stored, counts = store.read_stored(request.data, request.table), Counts()
        if rows.height:
            rows = split_evidence.with_stored_marks(rows, stored.rows, request)
            merged = merge(stored.rows, rows, request, log)
            counts = merged.counts
            if writes:
                store.write(stored, merged.kept, merged.touched, merged.added)
        else:
            log.warn("There are no rows to import.")
    days = rows["date"] if "date" in rows.columns else pl.Series([], dtype=pl.Date)
    first, last = pl.select(first=pl.lit(days).min(), last=pl.lit(days).max()).row(0)
    return Imported(
        table=request.table,
        path=str(stored.path),
        written=writes and counts != Counts(unchanged=counts.unchanged),
        rows=rows.height,
        ids=rows["id"].n_unique() if "id" in rows.columns else 0,
        first_date=first,
        last_date=last,
        counts=counts,
        files=tuple(files),
        skipped=tuple(log.skips.values()),
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
        first_rows=tuple(store.in_order(rows.head(3).select(pl.exclude("^_.*$")), request.table).to_dicts()),
    )


def _check_request(request: Request) -> None:
    table = request.table
    if not re.fullmatch(r"[a-z][a-z0-9_]*", table):
        hint = suggest(table, TABLES) or "Use lower-case letters, digits and underscores."
        raise UsageError(f"'{table}' cannot be a table's name. {hint}")
    if table not in TABLES and (near := [name for name in TABLES if name[:-1] == table or name == f"{table[:-1]}ies"]):
        raise UsageError(f"The engine reads no table '{table}'. Did you mean --table {near[0]}?")
    if request.data.exists() and not request.data.is_dir():
        raise UsageError(f"{request.data} is a file. Give the data folder after --data.")
    if request.adjusted is False and request.adjusted_to and not request.adjusted_volumes:
        raise UsageError("--as-traded contradicts --adjusted-to. Leave one out, or add --adjusted-volumes.")
    _check_flags_fit_table(request)


def _check_flags_fit_table(request: Request) -> None:
    table, columns = request.table, table_schema(request.table).columns

    def misplaced(flags: str, tables: str) -> UsageError:
        return UsageError(f"{flags} applies only to {tables}, not to {table}. Leave it out.")

    if (request.adjusted is not None or request.adjusted_to) and table not in ("prices", "actions"):
        raise misplaced("--adjusted, --as-traded or --adjusted-to", "prices and actions")
    if request.adjusted_volumes is not None and table != "prices":
        raise misplaced("--adjusted-volumes or --volumes-as-traded", "prices")
    if request.periods is not None and table != "fundamentals":
        raise misplaced("--periods", "fundamentals")
    if request.publication_lag is not None and table != "fundamentals":
        raise misplaced("--publication-lag", "fundamentals")
    if request.index is not None and "index" not in columns and table != SERIES:
        raise misplaced("--index", "memberships, overrides and series")
    if request.id is not None and "id" not in columns:
        raise misplaced("--id", "tables of securities")


def _members(request: Request, log: Log) -> Iterator[Member]:
    for given in request.files:
        # Windows shells pass a pattern on as it is.
        matches = sorted(given.parent.glob(given.name)) if "*" in given.name and not given.exists() else []
        for path in matches or [given]:
            if path.is_dir():
                raise DataError(f"{path} is a folder. Name the files in it, as in {path / '*.csv'}.")
            yield from sec_files.members(path, request, log)


def _read_all(
    request: Request, kinds: dict[str, Kind], log: Log
) -> tuple[pl.DataFrame, list[FileRead], dict[str, bool]]:
    layout = load_layout(request.mapping) if request.mapping else None
    frames: list[pl.DataFrame] = []
    files: list[FileRead] = []
    balances: dict[str, bool] = {}
    for member in _members(request, log):
        rows, section, read = read_file(member, layout, kinds, request, log)
        if frames and ("date" in rows.columns) != ("date" in frames[0].columns):
            raise DataError(f"Only one of {files[0].file} and {read.file} has dates. Give the other one with --date.")
        kinds = {item.column: item.type for item in read.columns} | kinds
        balances |= statements.balances_named(section)
        frames.append(rows)
        files.append(read)
    return pl.concat(frames, how="diagonal"), files, balances


def _prepared(
    rows: pl.DataFrame, balances: dict[str, bool], folder: DataFolder | None, request: Request, log: Log
) -> pl.DataFrame:
    table, schema = request.table, table_schema(request.table, rows.columns)
    if "id" in schema.columns:
        securities = _stored(folder, "securities", ["date", "id", "ticker", "currency", "exchange", "country"])
        rows = whole_lists(identified(rows, securities, request, log), folder, request, log)
        refuse_bad_values(rows, table, log)
        if table != "securities" and securities is None:
            cross_checks.warn_of_twin_ids(rows, folder, table, log)
        if table != "securities":
            rows = conversions.in_own_currency(rows, securities, log)
        rows = rows.drop(name for name in rows.columns if name.startswith(STATED_IN))
    else:
        refuse_bad_values(rows, table, log)
    if adjustment.ASSUMED in rows.columns:
        for actions in (_stored(folder, "actions", ["date", "id", "type"]), rows if table == "actions" else None):
            if actions is not None:
                adjustment.refuse_later_splits(rows, actions.filter(pl.col("type") == "split"), log)
        rows = rows.drop(adjustment.ASSUMED)

    key = [name for name in (*schema.key, "_quarter") if name in rows.columns]
    rows = without_repeats(rows, key, log)
    if table == "prices":
        conversions.warn_of_weekends(rows, log)
    if table == "fundamentals":
        rows = statements.trailing_years(rows, balances, log)
    if table == "memberships" and "weight" in rows.columns:
        rows = conversions.weights_as_fractions(rows, log)
    if "market_cap" in rows.columns:
        conversions.warn_of_market_caps(rows, log)
    if "date" not in rows.columns:
        say = log.note if table in ("securities", "withholding") else log.warn
        say("The rows have no date, so they hold on every day, past ones too. --date says when they became known.")
    return rows


def _sizes_elsewhere(folder: DataFolder | None, table: str) -> bool:
    return folder is not None and any(
        _SIZES & folder.columns(other).keys() for other in folder.tables if other != table
    )


def _warn_of_rival_sizes(rows: pl.DataFrame, folder: DataFolder | None, table: str, log: Log) -> None:
    if _SIZES.isdisjoint(rows.columns):
        return
    catalog = {name: folder.columns(name) for name in folder.tables} if folder else {}
    catalog[table] = catalog.get(table, {}) | dict.fromkeys(_SIZES.intersection(rows.columns), "number")
    sources = [f"{name}.{column}" for name in sorted(catalog) for column in sorted(_SIZES & catalog[name].keys())]
    if len(sources) > 1 and (used := market_cap_source(catalog)):
        log.warn(
            f"Market caps could come from {listed(sources, last='or')}. Only {'.'.join(used)} is used, "
            "so a security without it has none."
        )


def _stored(folder: DataFolder | None, table: str, columns: list[str]) -> pl.DataFrame | None:
    if folder is None or table not in folder.tables:
        return None
    rows = folder.collect(table, folder.scan(table, columns, None, None))
    return rows if rows.height else None
