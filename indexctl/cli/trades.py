"""indexctl trades: orders for a fund."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from indexctl.cli import options, terminal
from indexctl.words import listed, plural

if TYPE_CHECKING:
    from indexctl.workflow.trades import Orders


def command(
    index: options.Index,
    asof: options.AsOf,
    holdings: Annotated[
        Path | None,
        typer.Option(
            "--holdings", metavar="FILE", help="What the fund holds: id or ticker, and shares; or a broker's export."
        ),
    ] = None,
    cash: Annotated[
        float | None,
        typer.Option("--cash", metavar="AMOUNT", help="Its cash, in the index's currency. Replaces any in the file."),
    ] = None,
    aum: Annotated[
        float | None, typer.Option("--aum", metavar="AMOUNT", help="Instead: the size of a new fund.")
    ] = None,
    target: Annotated[
        Literal["latest", "current"],
        typer.Option("--target", help="The latest review, even if it is not yet effective; or today's holdings."),
    ] = "latest",
    lot_size: Annotated[
        int | None, typer.Option("--lot-size", metavar="N", min=1, help="Order in multiples of this many shares.")
    ] = None,
    lots: Annotated[
        bool, typer.Option("--lots", help="Use each security's own lot_size, from the table securities.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", metavar="FILE", help="Write the CSV here, not to stdout.")
    ] = None,
    data: options.Data = options.DEFAULT_DATA,
    out: options.Out = options.DEFAULT_OUT,
    as_json: options.Json = False,
) -> None:
    """Turn an index's holdings into a fund's orders for the next open, at the closes of --asof."""
    from indexctl.publish.commit import replace_file
    from indexctl.publish.encoding import to_csv
    from indexctl.workflow.trades import OrderRequest, trades

    orders = trades(index, asof, data, out, OrderRequest(holdings, cash, aum, target, lot_size, lots))
    if output:
        replace_file(output, to_csv(orders.frame))
    if as_json:
        terminal.print_json(_as_json(orders, target))
        return
    if not output:
        written = to_csv(orders.frame).decode()
        print(terminal.inert(written) if sys.stdout.isatty() else written, end="")
    tell = terminal.say if output else terminal.note
    for line in _summary(orders):
        tell(line)
    for warning in orders.messages.warnings:
        terminal.warn(warning)


def _as_json(orders: "Orders", target: str) -> dict[str, object]:
    review = orders.target.review
    return {
        "reference_date": review and review.reference,
        "priced": orders.priced,
        "currency": orders.currency,
        "value": round(orders.value, 2),
        "cash_left": round(orders.cash_left, 2),
        "orders": orders.frame.rows(named=True),
        "target": target,
        "effective_date": review and review.effective,
        "in_effect": orders.target.is_in_effect,
        "status": "indicative" if orders.target.is_indicative else "final",
        "trade_date": orders.trade_date,
        "cash": round(orders.cash, 2),
        "cash_due": round(orders.cash_due, 2),
        "actions": orders.actions,
        "skipped": [asdict(each) for each in orders.messages.skipped],
        "notes": orders.messages.notes,
        "warnings": orders.messages.warnings,
    }


def _summary(orders: "Orders") -> list[str]:
    review, currency, sides = orders.target.review, orders.currency, orders.frame["side"].to_list()
    if review is None:
        target = "today's holdings, as adopted"
    elif orders.target.is_in_effect:
        target = (
            f"today's holdings, from the review of {review.reference}, effective since the close of {review.effective}"
        )
    else:
        target = f"the review of {review.reference}, which takes effect at the close of {review.effective}"
    counts = f"{plural(sides.count('buy'), 'buy')}, {plural(sides.count('sell'), 'sell')}"
    lines = [
        f"Target: {target}.",
        f"Orders for {orders.trade_date}, at the closes of {orders.priced}: {counts}.",
        f"Fund value {orders.value:,.2f} {currency}; cash left {orders.cash_left:,.2f} {currency}.",
    ]
    if orders.actions:
        named = listed(f"{each['ticker']} {each['type'].replace('_', ' ')}" for each in orders.actions)
        lines.append(f"Shares and prices are after the actions at that open: {named}.")
    if round(orders.cash_due, 2):
        lines.append(
            f"The fund is owed about {orders.cash_due:,.2f} {currency} from them, which the orders do not spend."
        )
    return lines + orders.messages.notes
