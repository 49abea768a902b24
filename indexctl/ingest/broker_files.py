"""A fund's positions and cash, from a plain list or a broker's export."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

import polars as pl

from indexctl.errors import DataError
from indexctl.ingest.batch import Log
from indexctl.ingest.user_files import holdings_layout, stocks_of
from indexctl.tabular.cells import convert
from indexctl.tabular.read import find_column, read_one_sheet
from indexctl.tabular.sheet import ROW, Choices, Sheet, Skipped, skipped, squashed
from indexctl.words import listed

_HEADERS = {
    "id": ("id", "security_id", "permno"),
    "ticker": ("ticker", "symbol", "holding_ticker", "symbol_cusip", "ticker_symbol", "financial_instrument"),
    "shares": ("shares", "quantity", "qty", "shares_held", "position", "units", "qty_quantity", "shares_par_value"),
    "value": (
        *("market_value", "mkt_val_market_value", "mkt_val", "current_value", "total_value", "position_value"),
        *("value", "amount"),
    ),
    "description": ("description", "name", "security_name", "investment_name", "security_description", "holdings_name"),
    # Not a bare "Type", which some brokers fill with the kind of account: cash or margin.
    "asset_class": ("asset_class", "security_type", "asset_type", "asset_category", "class_of_shares"),
    "currency": ("currency", "ccy", "local_currency"),
    "detail": ("data_discriminator", "level_of_detail"),
}
_OTHER_TABLES_HEADERS = ("date", "trade_date", "settlement_date", "transaction_type", "action", "account", "balance")
_CURRENCIES = ("USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "HKD", "SGD", "CNY", "SEK", "NOK", "DKK")
_CURRENCY_SIGNS = {"$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD"), "€": ("EUR",), "£": ("GBP",), "¥": ("JPY", "CNY")}
_CASH_WORDS = {"CASH", "AND", "INVESTMENTS", "EQUIVALENTS", "MONEY", "MARKET", "BALANCE", "SWEEP", "CURRENCY"}
_CASH_CLASS = re.compile(r"cash|money market|currency", re.IGNORECASE)
_STOCK_CLASS = re.compile(r"equit|stock|stk|share|etf|reit|adr", re.IGNORECASE)
_TOTAL = re.compile(r"(?:.* )?(?:sub-?)?totals?:?|(?:sub-?)?totals? .*", re.IGNORECASE)
_US_DOLLAR = re.compile(r"\bU\.?S\.? DOLLARS?\b")
_PUNCTUATION = re.compile(r"[-./ ]+")


class Securities:
    """The securities that a file may name. A look-up gives places in the sequences that it was made from."""

    def __init__(self, ids: Sequence[str], tickers: Sequence[str]) -> None:
        self.tickers = tickers
        self._by_id = {security: at for at, security in enumerate(ids)}
        self._by_ticker: dict[str, list[int]] = defaultdict(list)
        self._by_spelling: dict[str, list[int]] = defaultdict(list)
        for at, ticker in enumerate(tickers):
            self._by_ticker[ticker].append(at)
            for spelling in {_PUNCTUATION.sub(mark, ticker.upper()) for mark in (".", "")}:
                self._by_spelling[spelling].append(at)

    def find(self, security: str, ticker: str) -> list[int]:
        """By id, or else by ticker. BRK/B, BRK B and BRKB stand for BRK.B or BRK-B where no ticker is spelled so."""
        if security:
            return [self._by_id[security]] if security in self._by_id else []
        return self._by_ticker.get(ticker) or self._by_spelling.get(_PUNCTUATION.sub(".", ticker.upper()), [])


class CashLine(NamedTuple):
    """A row of a broker's file that holds cash, and no security."""

    at: str  # as in "line 7"
    amount: float
    problem: str  # why the amount cannot be used, if it cannot


@dataclass
class Positions:
    """What a file says that a fund holds. `shares` is keyed by place in the `Securities`, with lots added up."""

    shares: dict[int, float] = field(default_factory=dict)
    cash: list[CashLine] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"


class _Line(NamedTuple):
    """A row's cells as text, under the keys of `_HEADERS`."""

    row: int
    filled: int  # how many cells have something in them
    id: str
    ticker: str
    shares: str
    value: str
    description: str
    asset_class: str
    currency: str
    detail: str

    @property
    def name(self) -> str:
        return self.id or self.ticker


_Role = Literal[
    "position",
    "cash",
    "a total",
    "not a listed stock",
    "a title or note",
    "neither a security nor a quantity",
    "a lot of a position that is listed whole",
]


def read_positions(path: Path, securities: Securities, currency: str) -> Positions:
    """Every row becomes a position or cash, is reported as skipped, or stops the reading."""
    sheet, columns = _read(path)
    lines = _lines(sheet, columns)
    summarised = {line.name for line in lines if line.detail.lower() == "summary"}
    by_role: dict[_Role, list[_Line]] = defaultdict(list)
    # A fund's own file may list futures and unlisted lines. A broker's account must be priced whole.
    layout = holdings_layout(sheet)
    stocks = set((stocks_of(sheet, layout, Log()) if layout else sheet).frame[ROW])
    for line in lines:
        role = _role(line, sheet, securities, currency, summarised)
        if role == "position" and line.row not in stocks and not securities.find(line.id, line.ticker):
            role = "not a listed stock"
        by_role[role].append(line)
    held, cash = by_role.pop("position", []), by_role.pop("cash", [])

    positions = Positions(notes=list(sheet.warnings), row_word=sheet.row_word)
    positions.skipped = [each for each in sheet.skipped if each.reason != "empty"]
    for reason, left_out in by_role.items():
        positions.skipped += skipped(reason, [line.row for line in left_out])
    quantities = _numbers(sheet, columns["shares"], held + cash)
    values = _numbers(sheet, columns["value"], cash) if "value" in columns else {}
    for line in cash:
        amount = values.get(line.row, quantities.get(line.row))
        problem = "has no amount" if amount is None else _foreign_cash(line, currency)
        positions.cash.append(CashLine(f"{sheet.row_word} {line.row}", amount or 0.0, problem))
    _add_lots(positions, held, quantities, sheet, securities)
    return positions


def _read(path: Path) -> tuple[Sheet, dict[str, str]]:
    needs = (_HEADERS["id"] + _HEADERS["ticker"], _HEADERS["shares"])
    choices = Choices(header_needs=tuple(frozenset(map(squashed, names)) for names in needs))
    known = [*(name for names in _HEADERS.values() for name in names), *_OTHER_TABLES_HEADERS]
    sheet = read_one_sheet(path, str(path), known, choices)
    columns = {key: found for key, names in _HEADERS.items() if (found := find_column(sheet, names))}
    if "shares" not in columns or not {"id", "ticker"} & set(columns):
        has = listed(sheet.headers.values(), 12)
        raise DataError(f"{path} needs the columns shares and id or ticker, but has {has}. Rename its headers.")
    for column in columns.values():
        sheet.require_single(column)
    return sheet, columns


def _lines(sheet: Sheet, columns: dict[str, str]) -> list[_Line]:
    texts = {key: convert(sheet, column, "text", Choices()).fill_null("").to_list() for key, column in columns.items()}
    counts = sheet.frame.select(pl.sum_horizontal(pl.exclude(ROW).is_not_null())).to_series()
    lines = []
    for at, (row, count) in enumerate(zip(sheet.frame[ROW], counts, strict=True)):
        cells = {key: texts[key][at] if key in texts else "" for key in _HEADERS}
        lines.append(_Line(row, count, **{key: text if text.strip("-–") else "" for key, text in cells.items()}))
    return lines


def _role(line: _Line, sheet: Sheet, securities: Securities, currency: str, summarised: set[str]) -> _Role:
    label, is_listed = line.name or line.description, bool(securities.find(line.id, line.ticker))
    if line.detail.lower() == "lot" and line.name in summarised:
        return "a lot of a position that is listed whole"
    if line.filled == 1 and not line.shares and not is_listed and (not line.name or " " in line.name):
        return "a title or note"
    if not is_listed and _TOTAL.fullmatch(label) and not (line.name and line.shares and label.isupper()):
        return "a total"
    is_cash_class = bool(_CASH_CLASS.match(line.asset_class))
    if _names_cash(label, currency):
        if not is_listed or is_cash_class or (line.value and not line.shares):
            return "cash"
        if not _STOCK_CLASS.search(line.asset_class):
            raise DataError(
                f"{sheet.at(line.row)}: {label} may be cash, but it also names a stock. If it is cash, remove the "
                f"{sheet.row_word} and pass the amount as --cash. Or add a column asset_class that says cash or equity."
            )
    # Two stars mark the money market fund into which an account's cash is swept.
    elif not is_listed and (is_cash_class or line.name.endswith("**") or label.lower() == "pending activity"):
        return "cash"
    if not line.name and not line.shares:
        return "neither a security nor a quantity"
    return "position"


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", _US_DOLLAR.sub("USD", text.upper())))


def _names_cash(label: str, currency: str) -> bool:
    """As CASH, USD, $CASH, CASH_USD and "Cash & Cash Investments" do."""
    words, codes = _words(label), {currency, *_CURRENCIES}
    return bool(words & {"CASH", *codes}) and words <= _CASH_WORDS | codes


def _foreign_cash(line: _Line, currency: str) -> str:
    stated = (_words(line.name or line.description) & set(_CURRENCIES)) | _words(line.currency)
    stated |= _words(line.value or line.shares) & set(_CURRENCIES)
    for sign, codes in _CURRENCY_SIGNS.items():
        if sign in (line.value or line.shares) and currency not in codes:
            stated.add(sign)
    foreign = sorted(stated - {currency})
    return f"is in {foreign[0]}, not {currency}" if foreign else ""


def _numbers(sheet: Sheet, column: str, lines: Sequence[_Line]) -> dict[int, float]:
    """A column's numbers in some rows, by row. What other rows hold there does not matter."""
    wanted = pl.col(ROW).is_in([line.row for line in lines])
    only = replace(sheet, frame=sheet.frame.with_columns(pl.when(wanted).then(pl.col(column))))
    numbers = zip(sheet.frame[ROW], convert(only, column, "number", Choices()), strict=True)
    return {row: number for row, number in numbers if number is not None}


def _add_lots(
    positions: Positions, lines: Sequence[_Line], quantities: dict[int, float], sheet: Sheet, securities: Securities
) -> None:
    lots: dict[int, list[_Line]] = defaultdict(list)
    unknown, respelled = [], {}
    for line in lines:
        shares = quantities.get(line.row, -1.0)
        if shares < 0:
            raise DataError(f"{sheet.at(line.row)}: the shares are empty or negative. Give the number held.")
        if not line.name:
            raise DataError(
                f"{sheet.at(line.row)}: the id or ticker is empty. "
                f"Fill it in, or remove the {sheet.row_word} and count its value in --cash."
            )
        found = securities.find(line.id, line.ticker)
        if len(found) == 1:
            (at,) = found
            lots[at].append(line)
            positions.shares[at] = positions.shares.get(at, 0.0) + shares
            if not line.id and line.ticker != securities.tickers[at]:
                respelled[line.ticker] = securities.tickers[at]
        elif shares:
            unknown.append(f"{line.name} ({sheet.row_word} {line.row})")
    if unknown:
        raise DataError(
            f"{sheet.where}: {listed(unknown)} cannot be priced: not exactly one security of that name has a recent "
            "close and an exchange rate. Correct it, or remove the line and count its value in --cash."
        )
    if respelled:
        positions.notes.append(f"Read {listed(f'{theirs} as {ours}' for theirs, ours in respelled.items())}.")
    if several := [f"{each[0].name} ({len(each)})" for each in lots.values() if len(each) > 1]:
        positions.notes.append(f"Added up the lots of {listed(several)}.")
