"""indexctl trades: whole-share orders for a fund."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from indexctl.cli import options, terminal
from indexctl.words import fixed_percent, listed

_HEAVY = 0.1  # of a day's volume


def command(
    index: options.Index,
    asof: options.AsOf,
    holdings: Annotated[
        Path | None, typer.Option("--holdings", metavar="FILE", help="What the fund holds: id or ticker, and shares.")
    ] = None,
    cash: Annotated[
        float | None, typer.Option("--cash", metavar="AMOUNT", help="Its cash, in the index's currency.")
    ] = None,
    aum: Annotated[
        float | None, typer.Option("--aum", metavar="AMOUNT", help="Instead: the size of a new fund.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", metavar="FILE", help="Write the CSV here, not to stdout.")
    ] = None,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.Json = False,
) -> None:
    """Turn the latest published review into whole-share orders, at the closes of --asof."""
    from indexctl.publish.commit import replace_file
    from indexctl.publish.encoding import to_csv
    from indexctl.workflow.trades import trades

    orders = trades(index, asof, data, out, holdings, cash, aum)
    frame, currency = orders.frame, orders.currency
    if output:
        replace_file(output, to_csv(frame))
    if as_json:
        facts = {
            "reference_date": orders.review and orders.review.reference,
            "priced": orders.priced,
            "currency": currency,
        }
        totals = {"value": round(orders.value, 2), "cash_left": round(orders.cash_left, 2)}
        terminal.print_json({**facts, **totals, "orders": frame.rows(named=True)})
        return
    if not output:
        written = to_csv(frame).decode()
        print(terminal.inert(written) if sys.stdout.isatty() else written, end="")
    tell, sides = terminal.say if output else terminal.note, frame["side"].to_list()
    target = f"Review of {orders.review.reference}" if orders.review else "The adopted holdings"
    tell(f"{target}, at the closes of {orders.priced}: {sides.count('buy')} buys, {sides.count('sell')} sells.")
    tell(f"Fund value {orders.value:,.2f} {currency}; cash left {orders.cash_left:,.2f} {currency}.")
    heavy = frame.filter(frame["share_of_daily_volume"] > _HEAVY).sort("share_of_daily_volume", descending=True)
    if heavy.height:
        named = (
            f"{ticker} {fixed_percent(share, 0)}" for ticker, share in heavy["ticker", "share_of_daily_volume"].rows()
        )
        terminal.warn(f"Orders above {fixed_percent(_HEAVY, 0)} of a day's volume: {listed(named, 6)}.")
