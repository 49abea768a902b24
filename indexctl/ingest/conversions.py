"""A file's values in the engine's terms: dollar rates, own currencies, and weights as fractions."""

from datetime import date

import polars as pl

from indexctl.ingest.batch import FILE, STATED_IN, Log
from indexctl.market.fx import MINOR_UNITS
from indexctl.market.schema import MONEY, TABLES
from indexctl.tabular.sheet import ROW
from indexctl.words import listed, number, percent

_LOWEST_MEDIAN_CAP, _HIGHEST_MEDIAN_CAP = 1e6, 1e14
_LOWEST_TOTAL, _HIGHEST_TOTAL = 0.9, 1.1  # cash, futures and rounding keep a fund's weights from summing to one


def in_dollars(rows: pl.DataFrame, base: str, log: Log) -> pl.DataFrame:
    """Rates in units of each currency per unit of `base`, as dollars per unit."""
    rate = pl.col("usd_per_unit")
    log.refuse(rows, rate <= 0, "the rate of {currency} is {usd_per_unit}, but must be above zero. Correct it.")
    log.note(f"The file's rates are units of each currency per {base}, and are turned into dollars per unit.")
    if base == "USD":
        return rows.with_columns(usd_per_unit=1 / rate)
    is_dollar = pl.col("currency") == "USD"
    dollars = rate.filter(is_dollar).first()
    rows = rows.with_columns(_dollars=dollars.over("date") if "date" in rows.columns else dollars)
    log.refuse(rows, pl.col("_dollars").is_null(), "there is no USD rate beside that of {currency}. Add it.")
    return rows.with_columns(
        currency=pl.when(is_dollar).then(pl.lit(base)).otherwise("currency"),
        usd_per_unit=pl.when(is_dollar).then(rate).otherwise(pl.col("_dollars") / rate),
    ).drop("_dollars")


def in_own_currency(rows: pl.DataFrame, securities: pl.DataFrame | None, log: Log) -> pl.DataFrame:
    """Hold each amount's currency, from its header or else the column `currency`, against the security's."""
    sources = {name: [each for each in (STATED_IN + name, "currency") if each in rows.columns] for name in rows.columns}
    money = [name for name in rows.columns if (name in MONEY or STATED_IN + name in rows.columns) and sources[name]]
    standard = {name for schema in TABLES.values() for name in schema.columns}
    others = [name for name in rows.select(pl.col(pl.Float64)).columns if name not in {*money, *standard}]
    others = [name for name in others if not name.startswith("_")]
    if not money and not (others and "currency" in rows.columns):
        return rows.drop("currency", strict=False)
    rows = rows.with_columns(_day=pl.col("date") if "date" in rows.columns else pl.lit(date.max))
    if securities is None:
        rows = rows.with_columns(_own=pl.lit(None, pl.String))
    else:
        own = securities.select("id", _day=pl.col("date").fill_null(date.min), _own="currency").drop_nulls()
        first = own.sort("_day").unique("id", keep="first").with_columns(_day=pl.lit(date.min))
        own = pl.concat([first, own]).sort("_day", maintain_order=True)
        rows = rows.sort("_day").join_asof(own, on="_day", by="id", check_sortedness=False)
    if others:
        _warn_of_unconverted(rows, others, log)
    for name in money:
        rows = _converted(rows.with_columns(_stated=pl.coalesce(sources[name])), name, log)
    return rows.drop("currency", "_stated", "_day", "_own", strict=False)


def _warn_of_unconverted(rows: pl.DataFrame, others: list[str], log: Log) -> None:
    """Name the columns that may be money in pounds beside a quote in pence, and that nothing says are money."""
    minor = list(MINOR_UNITS)
    stated = [pl.col(name) for name in rows.columns if name == "currency" or name.startswith(STATED_IN)]
    differing = rows.filter(pl.any_horizontal(each.is_in(minor) != pl.col("_own").is_in(minor) for each in stated))
    if names := [name for name in others if differing[name].count()]:
        ids = listed(differing["id"].unique().sort(), 3)
        log.warn(
            f"Not converted between a currency and its hundredths, to match the quotes of {ids}: {listed(names, 20)}. "
            f"Name each that is money in a mapping, as in {names[0]} = {{ money = true }}."
        )


def _converted(rows: pl.DataFrame, amount: str, log: Log) -> pl.DataFrame:
    """Only between pounds and pence and the like."""
    stated, own_unit = pl.col("_stated"), pl.col("_own")
    log.refuse(
        rows,
        stated.replace(MINOR_UNITS) != own_unit.replace(MINOR_UNITS),
        "the values of {id} are in {_stated}, but the securities table has it in {_own}. "
        "Convert them, correct that table, or drop such rows with a mapping.",
    )
    unplaced = rows.filter(own_unit.is_null())["_stated"].drop_nulls().unique().sort().to_list()
    if unplaced not in ([], ["USD"]):
        log.warn(
            f"Values are in {listed(unplaced)}, but count as being in the index's currency until the securities table "
            "gives each security's own. Import that too."
        )
    minor = list(MINOR_UNITS)
    up, down = own_unit.is_in(minor) & ~stated.is_in(minor), stated.is_in(minor) & ~own_unit.is_in(minor)
    if rows.select((up | down).any()).item():
        log.note("Values are converted between a currency and its hundredths, to match the securities table.")
        values = pl.col(amount)
        scaled = pl.when(up).then((values * 100).round_sig_figs(15)).when(down).then((values / 100).round_sig_figs(15))
        rows = rows.with_columns(scaled.otherwise(values))
    return rows


def weights_as_fractions(rows: pl.DataFrame, log: Log) -> pl.DataFrame:
    """Each list's weights must sum to about 1, or to about 100, which shows that they are in percent."""
    lists = [name for name in ("date", "index") if name in rows.columns]
    weight, total = pl.col("weight"), pl.col("_total")
    rows = rows.with_columns(_total=pl.when(weight.count() > 0).then(weight.sum().round(6)).over(lists))
    log.refuse(rows, weight.is_null() & total.is_not_null(), "{id} has no weight, though others have. Fill it in.")
    in_percent = (total / 100).is_between(_LOWEST_TOTAL, _HIGHEST_TOTAL)
    log.refuse(
        rows.unique(lists, keep="first", maintain_order=True),
        (total > _HIGHEST_TOTAL) & ~in_percent,
        "the weights of {index} sum to {_total:g}, which is neither 1 nor 100. "
        "Complete the list, or give their unit in a mapping, as in weight = {{ scale = 0.01 }}.",
    )
    if rows.select(in_percent.any()).item():
        log.note("The weights sum to about 100, so they are read as percentages.")
    incomplete = rows.filter(total < _LOWEST_TOTAL)
    if incomplete.height:
        row = incomplete.sort(FILE, ROW).row(0, named=True)
        log.warn(f"The weights of {row['index']} sum to only {percent(row['_total'])}. Is the list complete?")
    fraction = pl.when(in_percent).then((weight / 100).round_sig_figs(15)).otherwise(weight)
    return rows.with_columns(weight=fraction).drop("_total")


def warn_of_weekends(rows: pl.DataFrame, log: Log) -> None:
    """Closes on weekends show days swapped with months, or midnights moved to the day before by a change of zone."""
    days = rows["date"].unique().sort()
    weekends = days.filter(days.dt.weekday() > 5)
    if len(weekends) > len(days) / 10:
        log.warn(
            f"Some closes are dated on weekends ({listed(weekends, 3)}). Unless the market trades then, "
            "check the order of day and month, and the zone of any times."
        )


def warn_of_market_caps(rows: pl.DataFrame, log: Log) -> None:
    middle = rows["market_cap"].median()
    if isinstance(middle, float) and not _LOWEST_MEDIAN_CAP <= middle <= _HIGHEST_MEDIAN_CAP:
        log.warn(
            f"The median market_cap is {number(middle)}, which suggests another unit. If the file is in millions, "
            "say so in a mapping: market_cap = { scale = 1e6 }."
        )
