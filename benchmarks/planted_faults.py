"""Plants faults in a real market, one at a time, and counts those that are held: planted_faults.py MARKET [SEED].

Each fault goes into one constituent of `top-100` on one day. That day's files are written and read again, and the
index is taken through it from the sound close before.
"""

import random
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import polars as pl

from indexctl.calculation.day import advance
from indexctl.calculation.feed import Feed
from indexctl.calculation.state import IndexState
from indexctl.errors import DataError
from indexctl.lifecycle.history import History
from indexctl.lifecycle.timeline import Timeline
from indexctl.market.folder import DataFolder
from indexctl.market.market import MarketCache
from indexctl.methodology.rules import Methodology
from indexctl.workflow.backtest import run_backtest
from indexctl.workflow.requests import open_index
from indexctl.workflow.screening import screen_days, screening_extent

FAULTS, SEED, MATERIAL = 200, 1, 0.001
FIRST, LAST = date(2022, 3, 1), date(2024, 12, 31)
SPLIT_RATIOS = (1.5, 2, 2, 3, 4, 5, 10, 20, 1 / 5, 1 / 10)
RATES = {"KRW": 0.00075, "JPY": 0.0067, "GBP": 1.27, "EUR": 1.08, "CAD": 0.74}  # made up, as the market has none


@dataclass
class Night:
    """The tables as they stand on one evening, and the constituent to spoil."""

    tables: dict[str, pl.DataFrame]
    eve: date
    day: date
    security: str
    dice: random.Random

    def scale(self, close: float, volume: float = 1) -> None:
        is_own = (pl.col("id") == self.security) & (pl.col("date") == self.day)
        self.tables["prices"] = self.tables["prices"].with_columns(
            pl.col("close") * pl.when(is_own).then(close).otherwise(1),
            pl.col("volume") * pl.when(is_own).then(volume).otherwise(1),
        )

    def record_split(self, ratio: float) -> None:
        row = pl.DataFrame({"date": [self.day], "id": self.security, "type": "split", "ratio": float(ratio)})
        self.tables["actions"] = pl.concat([self.tables["actions"], row], how="diagonal_relaxed")

    def split_closes(self) -> float:
        ratio = self.dice.choice(SPLIT_RATIOS)
        self.scale(1 / ratio, ratio)
        return ratio


def change_of_unit(night: Night) -> str:
    factor = night.dice.choice((100, 0.01, 1000, 0.001))
    night.scale(factor)
    return f"close times {factor:g}"


def missing_split(night: Night) -> str:
    return f"ratio {night.split_closes():g}"


def split_without_move(night: Night) -> str:
    night.record_split(ratio := night.dice.choice(SPLIT_RATIOS))
    return f"ratio {ratio:g}"


def inverted_ratio(night: Night) -> str:
    ratio = night.split_closes()
    night.record_split(1 / ratio)
    return f"{1 / ratio:g} for {ratio:g}"


def wrong_ratio(night: Night) -> str:
    ratio = night.split_closes()
    night.record_split(wrong := night.dice.choice([each for each in SPLIT_RATIOS if each != ratio]))
    return f"{wrong:g} for {ratio:g}"


def dividend_in_cents(night: Night) -> str:
    is_own = (pl.col("id") == night.security) & (pl.col("date") == night.day) & (pl.col("type") == "dividend")
    actions = night.tables["actions"]
    night.tables["actions"] = actions.with_columns(pl.col("amount") * pl.when(is_own).then(100).otherwise(1))
    return f"100 times {actions.filter(is_own)['amount'][0]:g}"


def wrong_rate(night: Night) -> str:
    """The constituent is quoted in another currency throughout, and the day's rate is wrong."""
    currency, rate = night.dice.choice(list(RATES.items()))
    wrong = night.dice.choice((1 / rate, 1 / rate, rate * 100, rate / 100))
    tables, is_own = night.tables, pl.col("id") == night.security
    tables["securities"] = tables["securities"].with_columns(
        currency=pl.when(is_own).then(pl.lit(currency)).otherwise(pl.lit("USD"))
    )
    tables["prices"] = tables["prices"].with_columns(pl.col("close") / pl.when(is_own).then(rate).otherwise(1))
    tables["fx"] = pl.DataFrame({"date": [FIRST, night.day], "currency": currency, "usd_per_unit": [rate, wrong]})
    return f"{wrong:g} for {rate:g}"


def file_sent_twice(night: Night) -> str:
    earlier = night.tables["prices"].filter(pl.col("date") < night.day)
    night.tables["prices"] = pl.concat([earlier, earlier.filter(date=night.eve).with_columns(date=night.day)])
    return "every close"


KINDS: tuple[Callable[[Night], str], ...] = (
    *(change_of_unit, missing_split, split_without_move, inverted_ratio),
    *(wrong_ratio, dividend_in_cents, wrong_rate, file_sent_twice),
)


def outcome(methodology: Methodology, night: Night, before: IndexState, sound: IndexState) -> tuple[bool, float]:
    """Whether the day is held or stopped, and how far its total return would be out. A stop counts as material."""
    with tempfile.TemporaryDirectory() as path:
        for name, rows in night.tables.items():
            rows.write_parquet(Path(path) / f"{name}.parquet", compression="uncompressed")
        folder = DataFolder(path)
        try:
            extent = screening_extent(night.day, night.day)
            feed = Feed(methodology, MarketCache(folder).covering(replace(extent, ids=before.ids)))
            day = advance(before, night.day, feed, lambda closing: [])
        except DataError:
            return True, float("inf")
        is_held = any(sign.severity == "hold" for sign in screen_days(feed, [day]))
    assert day.state.levels and sound.levels
    return is_held, abs(day.state.levels.total_return / sound.levels.total_return - 1)


def main(market: str, seed: int) -> None:
    methodology, folder = open_index("top-100", market, proxies=False)
    markets, dice = MarketCache(folder), random.Random(seed)
    reviews = run_backtest(methodology, markets, FIRST, LAST, with_files=False).compositions
    feed, walked = Timeline(methodology, markets, History.of(reviews)).replay(LAST)
    days = [day for day in walked if day.state.holdings]
    held_anyway = {sign.day for sign in screen_days(feed, days) if sign.severity == "hold"}
    pairs = [(one.state, two.state) for one, two in pairwise(days) if two.state.day not in held_anyway]
    tables = {name: pl.read_parquet(f"{market}/{name}.parquet") for name in ("prices", "actions", "securities")}

    planted, material, caught = Counter[str](), Counter[str](), Counter[str]()
    while planted.total() < FAULTS:
        kind, (before, sound) = KINDS[planted.total() % len(KINDS)], dice.choice(pairs)
        assert before.holdings and sound.holdings
        own = set(before.holdings.ids[before.holdings.is_held]) & set(sound.holdings.ids[sound.holdings.is_held])
        today = tables["actions"].filter(date=sound.day)
        if kind is dividend_in_cents:
            own &= set(today.filter(type="dividend")["id"])
        else:
            own -= set(today["id"])
        if not own:
            continue
        is_recent = pl.col("date").is_between(sound.day - timedelta(45), sound.day)
        recent = tables | {name: tables[name].filter(is_recent) for name in ("prices", "actions")}
        night = Night(recent, before.day, sound.day, dice.choice(sorted(own)), dice)
        what, name = kind(night), kind.__name__.replace("_", " ")
        is_held, error = outcome(methodology, night, before, sound)
        planted[name] += 1
        if error >= MATERIAL:
            material[name] += 1
            caught[name] += is_held
            if not is_held:
                print(f"Missed: {name} ({what}) in {night.security} on {night.day}, {error * 1e4:.0f} bp")
    for name, count in planted.items():
        print(f"{name}: {count} planted, {material[name]} material, {caught[name]} of those held or stopped")
    print(f"{caught.total()} of the {material.total()} that move the level by 10 bp are held or stopped")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else SEED)
