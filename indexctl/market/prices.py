"""Prices as arrays with a row for each date and a column for each security."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise, repeat
from typing import NamedTuple

import numpy as np
import polars as pl

from indexctl.errors import DataError
from indexctl.market.arrays import Floats, Ints, Mask, Same, Texts, Values, day_number, read_only, to_date
from indexctl.market.folder import DataFolder
from indexctl.market.schema import ADJUSTED_TO, VOLUME_ADJUSTED_TO
from indexctl.market.tables import read_rows, reject_blanks, reject_faults, without_repeats

_CHUNK = 1 << 18  # rows that a thread lays out at a time
_MOST_THREADS = 4
_CACHED_LOOKUPS = 64
LARGE_SPLIT = 1.5  # a ratio, either way, that always shows in traded closes
ORDINARY_MOVE = 1.15


@dataclass(frozen=True)
class Prices:
    """Closes as traded, in each security's own currency, with NaN where it has none.

    A panel has a row for each of `days` and a column for each of `ids`. `repeats` has the keys of rows that stood
    in the table twice. Every review and calculation shares these arrays, so they are read-only.
    """

    days: Ints
    ids: Texts  # sorted, so that a lower position is a lower id
    panels: Mapping[str, Floats]  # close, and whichever other columns were asked for
    repeats: pl.DataFrame

    @property
    def close(self) -> Floats:
        return self.panels["close"]

    @cached_property
    def position(self) -> dict[str, int]:
        return {security: at for at, security in enumerate(self.ids.tolist())}

    @cached_property
    def row_of_day(self) -> dict[int, int]:
        return {day: row for row, day in enumerate(self.days.tolist())}

    def locate(self, ids: Texts) -> Ints:
        """Each id's position, or -1. The result is cached, and so read-only."""
        return self._locate(Same(ids))

    @cached_property
    def _locate(self) -> Callable[[Same], Ints]:
        """A review's constituents are looked up many times over."""
        find = self.position.get

        @lru_cache(_CACHED_LOOKUPS)
        def positions(ids: Same) -> Ints:
            return read_only(np.fromiter(map(find, ids.values.tolist(), repeat(-1)), np.int64))

        return positions

    def rows(self, first: date, last: date) -> slice:
        """The rows dated from `first` to `last`, both included."""
        start, stop = self.days.searchsorted([day_number(first), day_number(last) + 1]).tolist()
        return slice(start, stop)

    def latest_rows(self, first: date, last: date) -> Ints:
        """For each security, the row of its latest close from `first` to `last`, or -1."""
        rows = self.rows(first, last)
        if rows.start == rows.stop:
            return np.full(len(self.ids), -1)
        is_lacking = np.isnan(self.close[rows.stop - 1])
        latest, lacking = np.where(is_lacking, -1, rows.stop - 1), np.flatnonzero(is_lacking)
        for row in range(rows.stop - 2, rows.start - 1, -1):
            if not lacking.size:
                break
            found = ~np.isnan(self.close[row].take(lacking))
            latest[lacking[found]] = row
            lacking = lacking[~found]
        return latest

    def row_before(self, security: int, day: int) -> int:
        """The row of one security's latest close before a day, or -1."""
        row = int(self.days.searchsorted(day)) - 1
        if row < 0 or not np.isnan(self.close[row, security]):
            return row
        earlier = np.flatnonzero(~np.isnan(self.close[:row, security]))
        return int(earlier[-1]) if earlier.size else -1

    def is_adjusted_over(self, security: str, day: date) -> bool:
        """Whether an id's last close before a day is recorded as reflecting that day's splits."""
        if ADJUSTED_TO not in self.panels or security not in self.position:
            return False
        row = self.row_before(self.position[security], day_number(day))
        return row >= 0 and bool(self.panels[ADJUSTED_TO][row, self.position[security]] >= day_number(day))

    def at(self, rows: Ints, securities: Ints, column: str = "close") -> Floats:
        """The value in each pair of row and security; NaN where the row is -1."""
        if not self.days.size:
            return np.full(len(rows), np.nan)
        return np.where(rows >= 0, self.panels[column][rows, securities], np.nan)


def spread_prices(folder: DataFolder, frame: pl.DataFrame, others: pl.Series) -> Prices:
    """From rows of date, id (as a categorical), close and other columns. `others` are ids to make room for as well."""
    names, coded = frame.columns[2:], frame.schema["id"]
    assert isinstance(coded, pl.Categorical)
    labels = coded.categories.to_series()
    if others.len():
        labels = pl.concat([labels, others.filter(~others.is_in(labels.implode())).unique()])
    if frame["date"].null_count() or frame["id"].null_count() or (labels == "").any():
        reject_blanks(folder, "prices", frame.with_columns(pl.col("id").cast(pl.String)), ["date", "id"])
    order = labels.arg_sort(nulls_last=True).to_numpy()
    ids = labels.to_numpy()[order[: len(labels) - labels.null_count()]]
    position = np.zeros(len(labels), np.int64)
    position[order] = np.arange(len(labels))

    columns = [each.to_physical() for each in frame.get_columns()]
    ends = list(accumulate(columns[2].chunk_lengths()))
    spans = [
        slice(at, min(at + _CHUNK, end)) for start, end in pairwise([0, *ends]) for at in range(start, end, _CHUNK)
    ]
    days = _distinct_days(columns[0][span].to_numpy() for span in spans)
    spread = _spread(names, columns, spans, days, position, len(ids))
    if not spread.is_in_range:
        reject_faults(folder, "prices", _for_checking(frame))
    repeats = pl.DataFrame(schema={"date": pl.Date, "id": pl.String})
    if spread.has_repeats:
        repeats = without_repeats(folder, "prices", _for_checking(frame)).repeats
    prices = Prices(days, ids, spread.panels, repeats)
    if ADJUSTED_TO in prices.panels or VOLUME_ADJUSTED_TO in prices.panels:
        _undo_splits(folder, prices)
    for shared in (days, ids, *prices.panels.values()):
        read_only(shared)
    return prices


def _for_checking(frame: pl.DataFrame) -> pl.DataFrame:
    """The rows as the checks of any table expect them: ids as text, and null for NaN."""
    return frame.with_columns(pl.col("id").cast(pl.String), pl.col(pl.Float64).fill_nan(None))


def _distinct_days(chunks: Iterable[Values]) -> Ints:
    days: set[int] = set()
    for chunk in chunks:
        days.update(chunk[:1].tolist(), chunk[1:][chunk[1:] != chunk[:-1]].tolist())
    return np.array(sorted(days), np.int64)


class _Spread(NamedTuple):
    panels: dict[str, Floats]
    has_repeats: bool  # two rows fell in one cell
    is_in_range: bool  # no close or volume needs a closer look


def _spread(
    names: Sequence[str], columns: Sequence[pl.Series], spans: Sequence[slice], days: Ints, position: Ints, width: int
) -> _Spread:
    """Lay rows out as panels, a span at a time, and note on the way whether the slower checks are needed."""
    panels = {name: np.empty(len(days) * width) for name in names}
    filled = np.zeros(len(days) * width, bool)
    row_start = np.zeros(days[-1] - days[0] + 1 if days.size else 0, np.int64)
    row_start[days - days[:1]] = np.arange(len(days)) * width

    def place(span: slice) -> bool:
        day, security, *values = (column[span].to_numpy() for column in columns)
        cells = row_start.take(day - days[0])
        cells += position.take(security)
        filled[cells] = True
        for panel, column in zip(panels.values(), values, strict=True):
            panel[cells] = column
        own = dict(zip(names, values, strict=True))
        close, volume = own["close"], own.get("volume", own["close"][:1])
        too_low = np.fmin.reduce(close) <= 0 or np.fmin.reduce(volume) < 0
        return not too_low and np.inf not in (np.fmax.reduce(close), np.fmax.reduce(volume))

    # Two rows that share a cell are equal or an error, so the order in which threads write them cannot matter.
    with ThreadPoolExecutor(min(pl.thread_pool_size(), _MOST_THREADS)) as threads:
        blanks = [part for panel in panels.values() for part in np.array_split(panel, _MOST_THREADS)]
        list(threads.map(lambda part: part.fill(np.nan), blanks))
        in_range = list(threads.map(place, spans))
    shaped = {name: panel.reshape(len(days), width) for name, panel in panels.items()}
    return _Spread(shaped, has_repeats=int(np.count_nonzero(filled)) != len(columns[0]), is_in_range=all(in_range))


def _undo_splits(folder: DataFolder, prices: Prices) -> None:
    """Turn split-adjusted rows back into traded prices, so that no split is applied twice."""
    priced = _splits(folder, prices)
    for at, day, ratio in priced:
        prices.close[_closes_reflect(prices, at, day), at] *= ratio
        if "volume" in prices.panels:
            prices.panels["volume"][_volumes_reflect(prices, at, day), at] /= ratio
    if ADJUSTED_TO in prices.panels:
        for split in priced:
            _refuse_second_adjustment(folder, prices, *split)


def _adjusted_to(prices: Prices, security: int, mark: str) -> Floats:
    """For each day, the date in one of the two columns that mark adjustment, or NaN."""
    return prices.panels[mark][:, security] if mark in prices.panels else np.full(len(prices.days), np.nan)


def _volumes_adjusted_to(prices: Prices, security: int) -> Floats:
    own = _adjusted_to(prices, security, VOLUME_ADJUSTED_TO)
    return np.where(np.isnan(own), _adjusted_to(prices, security, ADJUSTED_TO), own)


def volume_factors(folder: DataFolder, prices: Prices, securities: Ints) -> Floats:
    """For each day and each of some securities, what turns the stored volume into the shares that were traded."""
    factors = np.ones((len(prices.days), len(securities)))
    if ADJUSTED_TO in prices.panels or VOLUME_ADJUSTED_TO in prices.panels:
        column_of = {security: column for column, security in enumerate(securities.tolist())}
        for at, day, ratio in _splits(folder, prices):
            if at in column_of:
                factors[_volumes_reflect(prices, at, day), column_of[at]] /= ratio
    return factors


def split_factors(folder: DataFolder, prices: Prices, securities: Ints) -> Floats:
    """For each day and each of some securities, what turns a stored price into the one that was traded."""
    factors = np.ones((len(prices.days), len(securities)))
    column_of = {security: column for column, security in enumerate(securities.tolist())}
    for at, day, ratio in _splits(folder, prices):
        if at in column_of:
            factors[_closes_reflect(prices, at, day), column_of[at]] *= ratio
    return factors


def _closes_reflect(prices: Prices, security: int, split: date) -> Mask:
    return (prices.days < day_number(split)) & (_adjusted_to(prices, security, ADJUSTED_TO) >= day_number(split))


def _volumes_reflect(prices: Prices, security: int, split: date) -> Mask:
    return (prices.days < day_number(split)) & (_volumes_adjusted_to(prices, security) >= day_number(split))


def _splits(folder: DataFolder, prices: Prices) -> list[tuple[int, date, float]]:
    """The position, date and ratio of every split of a security that has prices."""
    splits = read_rows(folder, "actions", ["ratio"], None).frame.filter(pl.col("type") == "split", pl.col("ratio") > 0)
    rows = splits.sort("date").select("date", "id", "ratio").iter_rows()
    return [(prices.position[name], day, ratio) for day, name, ratio in rows if name in prices.position]


def _refuse_second_adjustment(folder: DataFolder, prices: Prices, security: int, day: date, ratio: float) -> None:
    """An import that was not told the day of a download takes its file's last date, which may be too early."""
    row = prices.row_before(security, day_number(day))
    later = prices.close[row + 1 :, security]
    later = later[~np.isnan(later)]
    if row < 0 or not later.size or not prices.panels[ADJUSTED_TO][row, security] < day_number(day):
        return
    if shows_no_split(later[0] / prices.close[row, security], ratio):
        name = prices.ids[security]
        raise DataError(
            f"{folder.locate('prices', {'date': to_date(prices.days[row]), 'id': name})}: the closes of {name} already "
            f"reflect its split of {day}, but are recorded as adjusted only up to an earlier day. "
            "Import them again with --replace, and --adjusted-to with the day on which they were downloaded."
        )


def shows_no_split(move: float, ratio: float) -> bool:
    """Whether a close that moved by a factor ignores a split that is too large to miss."""
    return max(ratio, 1 / ratio) >= LARGE_SPLIT and max(move, 1 / move) < ORDINARY_MOVE
