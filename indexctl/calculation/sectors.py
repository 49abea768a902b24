"""Each security's sector on any day, by a methodology's `classification`."""

from datetime import date

import numpy as np

from indexctl.calculation.feed import Feed
from indexctl.errors import DataError
from indexctl.market.arrays import Ints, Texts, day_number
from indexctl.market.part_snapshot import PartSnapshot
from indexctl.methodology.memory import depends_on_its_step
from indexctl.methodology.nodes import CLOSE, FX, SIZES, Node, Read
from indexctl.methodology.rules import Rules
from indexctl.review.between import Evening

NO_SECTOR = "No sector"
_ID = Read("builtin", "id")


def _is_from_tables(read: Read) -> bool:
    """Whether it changes only when a table gains a row. Prices change daily, and fundamentals also expire."""
    if read.kind == "column":
        return read.table not in ("prices", "fundamentals")
    return read.kind in ("absent", "proxy") or read == _ID


def _needs_a_review(formula: Node) -> bool:
    def is_known_any_day(read: Read) -> bool:
        return _is_from_tables(read) or read.kind in ("column", "earlier", "peers") or read in {CLOSE, FX, *SIZES}

    return depends_on_its_step(formula) or not all(map(is_known_any_day, formula.reads))


class Sectors:
    """Classifies the securities of an index's market as they were known on a day.

    A sector is given as its place in `names`, which grow as sectors are met.
    """

    def __init__(self, feed: Feed) -> None:
        self._feed, self._market = feed, feed.market
        self._places = {NO_SECTOR: 0}
        self._by_security = np.zeros(len(feed.market.ids) + 1, np.int64)  # the last is for an unknown id
        self._known_as_of: tuple[date, date | tuple[int, ...]] | None = None
        self._row_days: dict[str, Ints] = {}
        self.warnings: dict[str, None] = {}

    @property
    def names(self) -> list[str]:
        return list(self._places)

    def of(self, ids: Texts, day: date) -> Ints:
        rules = self._feed.methodology.on(day)
        formula = self._formula(rules)
        reads = formula.reads if formula else {Read("column", "sector", "securities")}
        is_from_tables = all(map(_is_from_tables, reads)) and not (formula and formula.measures)
        tables = sorted({read.table for read in reads if read.kind == "column"})
        known_as_of = (rules.start, tuple(self._rows_known(table, day) for table in tables) if is_from_tables else day)
        if known_as_of != self._known_as_of:
            self._known_as_of = known_as_of
            self._classify(rules, day, formula is not None, is_from_tables)
        return self._by_security[self._market.prices.locate(ids)]

    def _formula(self, rules: Rules) -> Node | None:
        """Nothing if the column `sector` serves."""
        text = rules.spec.classification
        if text is None:
            return None
        formula = rules.formula(text)
        if _needs_a_review(formula):
            self._warn(
                f"The classification `{text}` has a value only within a review, so attribution groups by the column "
                "`sector`. To group by it, write it from the data alone, as a field."
            )
            return None
        for read in sorted(formula.reads):
            if read.kind == "absent":
                self._warn(f"The classification reads {read.name}, which the data lack. Add it, or use --proxies.")
        return formula

    def _warn(self, message: str) -> None:
        self.warnings[message] = None

    def _rows_known(self, table: str, day: date) -> int:
        if table not in self._row_days:
            self._row_days[table] = np.unique(self._market.table(table).day)
        return int(self._row_days[table].searchsorted(day_number(day), "right"))

    def _classify(self, rules: Rules, day: date, by_formula: bool, is_from_tables: bool) -> None:
        market = self._market
        securities = np.arange(len(market.ids))
        if not by_formula:
            self._note(securities, market.describe("sector", securities, day))
            return
        assert rules.spec.classification is not None
        try:
            if is_from_tables:  # which also classify a holding that has stopped trading
                closes, close_day = np.full(len(securities), np.nan), np.full(len(securities), day_number(day))
                evening = Evening(
                    rules, PartSnapshot(market, day, rules.conventions, securities, closes, close_day, False)
                )
            else:
                universe = self._feed.universe(day)
                securities, evening = universe.securities, Evening(rules, universe)
            self._note(securities, evening.value(rules.spec.classification))
        except DataError as error:  # the reviews and levels do not need this day's value, so it must not stop them
            self._warn(f"On a day without a classification, securities keep their last sector. {error}")

    def _note(self, securities: Ints, names: Texts) -> None:
        places = self._places
        self._by_security[securities] = [places.setdefault(name or NO_SECTOR, len(places)) for name in names.tolist()]
