"""Larger copies of the reference markets, for the benchmarks of scale."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl

_ROW_GROUP = 150_000
_QUARTER = 63  # trading days


def longer_history(source: Path, target: Path, times: int = 10) -> None:
    """Every dated table repeated into the past, so that the recent rows are the same."""
    (target / "prices").mkdir(parents=True)
    shifts = [timedelta(weeks=157 * back) for back in reversed(range(times))]
    for file in sorted(source.rglob("*.parquet")):
        frame = pl.read_parquet(file)
        copies = [frame.with_columns(pl.col(pl.Date) - shift) for shift in shifts]
        if file.parent.name == "prices":
            for number, copy in enumerate(copies):
                copy.write_parquet(target / "prices" / f"{number}-{file.name}", row_group_size=_ROW_GROUP)
        else:
            rows = pl.concat(copies) if "date" in frame.columns else frame
            key = [name for name in ("date", "id", "period_end", "index", "type", "country") if name in frame.columns]
            rows.unique(key, keep="last", maintain_order=True).write_parquet(
                target / file.name, row_group_size=_ROW_GROUP
            )


def file_a_day(source: Path, target: Path) -> None:
    """The same market with each day's prices in a file of their own, as a nightly feed leaves them."""
    (target / "prices").mkdir(parents=True)
    for file in source.glob("*.parquet"):
        (target / file.name).write_bytes(file.read_bytes())
    for file in (source / "prices").iterdir():
        for (day,), rows in pl.read_parquet(file).group_by("date"):
            rows.write_parquet(target / "prices" / f"{day}.parquet")


def more_securities(source: Path, target: Path, times: int = 10) -> None:
    """Each security several times over, under new ids."""
    (target / "prices").mkdir(parents=True)

    def copied(frame: pl.DataFrame) -> pl.DataFrame:
        return pl.concat(frame.with_columns(pl.col("id") + f"-{copy}") for copy in range(times)).sort("date", "id")

    copied(pl.read_parquet(source / "shares.parquet")).write_parquet(target / "shares.parquet")
    for (year,), rows in pl.read_parquet(source / "prices.parquet").group_by(pl.col("date").dt.year().alias("year")):
        copied(rows).write_parquet(target / "prices" / f"{year}.parquet", row_group_size=_ROW_GROUP)


def more_reviews(source: Path, target: Path, reviews: int = 400) -> None:
    """The same market with a list that changes on evenly spaced days, and a methodology that follows it."""
    target.mkdir(parents=True)
    for name in ("prices.parquet", "shares.parquet"):
        (target / name).write_bytes((source / name).read_bytes())
    days = pl.read_parquet(source / "prices.parquet", columns=["date"])["date"].unique().sort()
    chosen = days.gather([at * len(days) // reviews for at in range(reviews)])
    lists = pl.DataFrame({"date": chosen, "index": "dates", "id": [f"S{at:04d}" for at in range(reviews)]})
    lists.write_parquet(target / "memberships.parquet")
    (target / "often.toml").write_text('extends = "top-500"\nschedule.follows = "dates"\n')


def changing_list(source: Path, target: Path) -> None:
    """The same prices, with a list of 95% of the securities that changes each week, and share counts that change.

    Each week's list is whole, and five members make way for five others. Each security reports its shares and free
    float every quarter on a day of its own, and about one report in ten moves them by 5% or more.
    """
    target.mkdir(parents=True)
    (target / "prices.parquet").write_bytes((source / "prices.parquet").read_bytes())
    days = pl.read_parquet(source / "prices.parquet", columns=["date"])["date"].unique().sort()
    first = pl.read_parquet(source / "shares.parquet").sort("id")
    ids, random = first["id"], np.random.default_rng(16)

    is_member, lists = random.random(len(ids)) < 0.95, []
    for day in days.gather_every(5):
        lists.append(pl.DataFrame({"date": day, "index": "BROAD", "id": ids.filter(is_member)}))
        leavers = random.choice(np.flatnonzero(is_member), 5, replace=False)
        entrants = random.choice(np.flatnonzero(~is_member), 5, replace=False)
        is_member[leavers], is_member[entrants] = False, True
    pl.concat(lists).write_parquet(target / "memberships.parquet", row_group_size=_ROW_GROUP)

    reports = [first.with_columns(free_float=random.uniform(0.3, 1, len(ids)).round(2))]
    own_day = random.integers(1, _QUARTER, len(ids))
    for start in range(0, len(days) - _QUARTER, _QUARTER):
        counts = (reports[-1]["shares_outstanding"] * random.lognormal(0, 0.03, len(ids))).round()
        reports.append(reports[-1].with_columns(date=days.gather(start + own_day), shares_outstanding=counts))
    pl.concat(reports).sort("date", "id").write_parquet(target / "shares.parquet")
