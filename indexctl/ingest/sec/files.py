"""Which of a user's files are the SEC's, and each of those as one table. An archive is read a company at a time."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import Log, Request
from indexctl.ingest.sec import listings
from indexctl.ingest.sec.counts import share_counts
from indexctl.ingest.sec.facts import Unusable
from indexctl.ingest.sec.rules import rules
from indexctl.ingest.sec.statements import CURRENCY, statements
from indexctl.tabular.archives import Member, load, reading_archive, unpack
from indexctl.tabular.records import is_json, parse_json
from indexctl.tabular.sheet import ROW, Sheet
from indexctl.words import listed, plural

# submissions.zip also has files such as CIK0000320193-submissions-001.json, which only list older filings.
_FILER_NAME = re.compile(r"(?:.*/)?CIK(\d{10})\.json")
_MAX_FILE_BYTES = 10**8  # the largest companies' files are about a tenth of this
_HEAD_BYTES = 4096
_NO_TICKERS = re.compile(rb'"tickers"\s*:\s*\[\s*\]')


@dataclass(frozen=True)
class _Kind:
    """One of the SEC's kinds of file: its name, the tables that it fills, and what its first bytes all match."""

    name: str
    tables: tuple[str, ...]
    signs: tuple[bytes, ...]


_TICKERS = _Kind("ticker list", ("securities",), (rb'"fields"\s*:\s*\[\s*"cik",\s*"name",\s*"ticker",\s*"exchange"',))
_PROFILES = _Kind("filer profiles", ("securities",), (rb'"cik"\s*:', rb'"entityType"\s*:', rb'"tickers"\s*:'))
_FACTS = _Kind("company facts", ("fundamentals", "shares"), (rb'"entityName"\s*:', rb'"facts"\s*:'))


@dataclass(frozen=True)
class _Filer:
    """One filer's file. It is read only if `read` is called."""

    cik: int
    where: str
    read: Callable[[], bytes]


def members(path: Path, request: Request, log: Log) -> Iterator[Member]:
    """The files at a path, with those of the SEC already made into tables."""
    where = str(path)
    if zipfile.is_zipfile(path):
        with reading_archive(where), zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if _FILER_NAME.fullmatch(entry.filename)]
            entries.sort(key=lambda entry: entry.filename)
            kind = next(filter(None, (_kind_of(_content(archive, entry, where)) for entry in entries)), None)
            if kind in (_PROFILES, _FACTS):
                yield _member(kind, _filers(archive, entries, where, request), where, path.name, request, log)
                return
    for member in unpack(load(path, where), where):
        if kind := _kind_of(member.raw):
            with _understanding(member.where):
                cik = 0 if kind == _TICKERS else int(parse_json(member.raw, member.where)["cik"])
            filer = _Filer(cik, member.where, partial(bytes, member.raw))
            yield _member(kind, iter([filer]), member.where, member.name, request, log)
        else:
            yield member


def _kind_of(raw: bytes) -> _Kind | None:
    head = raw[:_HEAD_BYTES]
    if not is_json(head):
        return None
    return next((k for k in (_TICKERS, _PROFILES, _FACTS) if all(re.search(sign, head) for sign in k.signs)), None)


def _filers(
    archive: zipfile.ZipFile, entries: Sequence[zipfile.ZipInfo], where: str, request: Request
) -> Iterator[_Filer]:
    for done, entry in enumerate(entries, 1):
        cik = int(_FILER_NAME.sub(r"\1", entry.filename))
        yield _Filer(cik, f"{entry.filename} in {where}", partial(_content, archive, entry, where))
        request.progress(done, len(entries))


def _content(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, where: str) -> bytes:
    if entry.file_size > _MAX_FILE_BYTES:
        raise DataError(
            f"{entry.filename} in {where} expands to more than the limit of {_MAX_FILE_BYTES / 1e6:g} MB for one "
            "company. Unpack it, and import it by itself."
        )
    with archive.open(entry) as stream:
        return stream.read(entry.file_size)


@contextmanager
def _understanding(where: str) -> Iterator[None]:
    """Valid JSON may still lack a key, or have a value of another type."""
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, pl.exceptions.ComputeError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise DataError(f"{where} is not as the SEC writes it ({problem}). Download it again.") from None


def _member(kind: _Kind, filers: Iterator[_Filer], where: str, name: str, request: Request, log: Log) -> Member:
    if request.table not in kind.tables:
        flags = listed((f"--table {table}" for table in kind.tables), last="or")
        raise DataError(f"{where} holds the SEC's {kind.name}, which cannot fill {request.table}. Pass {flags}.")
    with _understanding(where):
        if kind == _TICKERS:
            rows = listings.from_ticker_list(parse_json(next(filers).read(), where))
        elif kind == _PROFILES:
            rows = listings.beside_stored(listings.from_profiles(_with_tickers(filers, log), log), request, log)
        else:
            rows = _figures(filers, request, log)
    if request.table == "securities":
        log.note("The SEC lists today's tickers only, and does not say which are common stock. The CIK is the issuer.")
    headers = {column: column for column in rows.columns if column != ROW}
    sheet = Sheet(where, "json", f"JSON, the SEC's {kind.name}", rows, headers, rows_are="CIK")
    return Member(where, name, b"", sheet)


def _with_tickers(filers: Iterator[_Filer], log: Log) -> Iterator[tuple[int, Any]]:
    for filer in filers:
        raw = filer.read()
        # Nearly all filers are people and funds, whose files need not be parsed.
        profile = {} if _NO_TICKERS.search(raw, 0, _HEAD_BYTES) else parse_json(raw, filer.where)
        if profile.get("tickers"):
            yield filer.cik, profile
        else:
            log.count_skipped("the filer has no ticker", 1, filer.where)


def _figures(filers: Iterator[_Filer], request: Request, log: Log) -> pl.DataFrame:
    """Each filer's statements or share counts, once for each of its classes of stock."""
    schema: dict[str, type[pl.DataType]] = {"date": pl.Date, "shares_outstanding": pl.Float64}
    read = share_counts
    if request.table == "fundamentals":
        amounts = dict.fromkeys([*rules().flows, *rules().balances], pl.Float64)
        schema, read = {"date": pl.Date, "period_end": pl.Date, **amounts}, statements
    known = None if request.id else listings.listings_by_filer(request)
    frames = [pl.DataFrame(schema={**schema, "id": pl.String, ROW: pl.Int64})]
    left_out: dict[str, list[str]] = defaultdict(list)
    for filer in filers:
        classes = _classes(filer, known, request, log)
        if not classes:
            continue
        with _understanding(filer.where):
            company = parse_json(filer.read(), filer.where)
            try:
                rows = pl.DataFrame(read(company), schema=schema)
            except Unusable as reason:
                left_out[str(reason)].append(classes[0].id)
                continue
        for listing in classes:
            held = rows.filter(pl.col("date").is_between(listing.since, listing.until, closed="left"))
            frames.append(held.with_columns(pl.lit(listing.id).alias("id"), pl.lit(filer.cik, pl.Int64).alias(ROW)))
    for why, ids in left_out.items():
        log.warn(f"Left out {plural(len(ids), 'company', 'companies')} {why}: {listed(ids, 8)}.")
    log.note("Each row is dated by its filing, holds what was known then, and goes to every class of the stock.")
    figures = pl.concat(frames, rechunk=True)
    if request.table == "fundamentals":
        return figures.with_columns(span=pl.lit("year"), currency=pl.lit(CURRENCY))
    return figures


def _classes(
    filer: _Filer, known: dict[int, list[listings.Listing]] | None, request: Request, log: Log
) -> list[listings.Listing]:
    """The securities that get a filer's figures. One that no security has is settled by --unknown-tickers."""
    issuer = listings.issuer_of(filer.cik)
    if known is not None and filer.cik in known:
        if not known[filer.cik]:
            log.count_skipped("the company is listed only by receipts, preferreds or the like", 1, filer.where)
        return known[filer.cik]
    if known is None and not request.id:
        log.warn("CIKs serve as ids, as there is no securities table. Import company_tickers_exchange.json first.")
    if known is None or request.unknown_tickers == "keep":
        return [listings.Listing(issuer, date.min, date.max)]
    if request.unknown_tickers == "stop":
        raise DataError(
            f"{filer.where}: no security has the issuer {issuer}, as happens once a company is delisted. Pass "
            "--unknown-tickers skip to leave such companies out, or --unknown-tickers keep to use their CIKs as ids."
        )
    log.count_skipped("no security has the company's CIK as its issuer", 1, filer.where)
    return []
