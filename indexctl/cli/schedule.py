"""indexctl schedule: past and coming review dates."""

from datetime import date
from typing import TYPE_CHECKING, Annotated

from indexctl.cli import options, terminal

if TYPE_CHECKING:
    from indexctl.methodology.schedule import ReviewDates


def command(
    name: options.IndexArgument = None,
    index: options.OptionalIndex = None,
    asof: Annotated[
        date | None, options.day_option("--asof", "Show a year either side of this day, or of today.")
    ] = None,
    first: Annotated[date | None, options.day_option("--from", "The earliest reference date to show.")] = None,
    last: Annotated[date | None, options.day_option("--to", "The latest reference date to show.")] = None,
    data: options.Data = options.DEFAULT_DATA,
    as_json: options.Json = False,
) -> None:
    """Show an index's past and coming review dates."""
    from indexctl.market.calendar import add_months
    from indexctl.methodology.load import Loader

    methodology, today = Loader().load(options.one_index(name, index)), asof or date.today()
    first = first or add_months(last or today, -12)
    last = last or add_months(max(first, today), 12)
    if any(rules.spec.schedule.follows for rules in methodology.versions):
        from indexctl.workflow.requests import open_index

        methodology, _ = open_index(methodology.path, data, proxies=True)
    reviews, current = methodology.reviews(first, last), methodology.review_asof(today)
    names = ["reference", "announcement", "weighting", "effective"]
    if not any(dates.announcement for dates in reviews):
        names.remove("announcement")
    standing = [_standing(dates, current, today) for dates in reviews]
    labels = ["kind"] if any(dates.kind for dates in reviews) else []
    if as_json:
        keys = {f"{name}_date": name for name in names} | {label: label for label in labels}
        described = [{key: getattr(dates, name) for key, name in keys.items()} for dates in reviews]
        terminal.print_json([{**days, "standing": each} for days, each in zip(described, standing, strict=True)])
    elif reviews:
        days = [[f"{day:%a %Y-%m-%d}" if (day := getattr(dates, name)) else "" for name in names] for dates in reviews]
        if labels:
            days = [[*row, dates.kind or ""] for row, dates in zip(days, reviews, strict=True)]
        header = [*map(str.title, names + labels), f"On {today}"]
        terminal.table(header, [(*row, each) for row, each in zip(days, standing, strict=True)])
    else:
        terminal.say(f"{methodology.index} has no review from {first} to {last}. Try --from and --to.")


def _standing(review: "ReviewDates", current: "ReviewDates | None", today: date) -> str:
    if review == current:
        return "current"
    return "past" if review.reference <= today else "coming"
