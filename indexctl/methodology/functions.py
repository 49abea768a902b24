"""The table of formula functions: what each takes, what it gives, how far it looks back, and what reports call it.

This is read before numpy is imported, so the arithmetic is in `review/computations.py`, which refuses to load unless
it has every form of every function here.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from indexctl.market.schema import GAP_MONTHS, months_for_days
from indexctl.methodology.nodes import FormulaError, Kind, Measure, Node

PEER_OPTIONS = ("within", "among", "over")
MONTH_OPTIONS = ("months", "months_ago")
LONGEST = {"months": 240, "months_ago": 240, "days": 2600, "span": 260, "min_count": 5300}  # by a window's options
MANY = range(2, 51)


class PerSecurity(NamedTuple):
    """A function of one security's own values. A `unit` of None means that of the first argument."""

    takes: tuple[Kind, ...] = ("number",)
    gives: Kind | None = "number"  # None: the kind that the arguments share
    unit: str | None = None


class AcrossPeers(NamedTuple):
    """A function that compares a security with its peers. A `unit` of None means that of the first argument."""

    takes: tuple[Kind, ...] = ("number",)
    unit: str | None = None
    gives_one_figure: bool = False  # to a whole group, as a total does and a rank does not
    is_ordered: bool = False  # whether it takes first='highest' or 'lowest'
    is_running: bool = False  # whether it adds up in an order, which `by` may state
    check: Callable[[Sequence[Node]], None] | None = None  # raises FormulaError for arguments that make no sense


class OverWindow(NamedTuple):
    """A function of one security's history. A `unit` of None means that of the daily series."""

    options: tuple[str, ...] = MONTH_OPTIONS
    gives: Kind = "number"
    unit: str | None = None
    label: str = ""  # follows the window, as in "3-month price return"; by default, its name and its series
    series: str | None = None  # the daily series that it reads, "" for none; None if its argument names one
    default_months: int = 0
    extra_months: int = 0  # how much history it reads before its window
    needs_all_options: str = ""  # if it does, an example of them
    starts_at_close_before: bool = False
    is_newest_first: bool = False  # of the history that it gives
    reads_dividends: bool = False
    is_against_index: bool = False  # whether its argument names an index


class Earlier(NamedTuple):
    """A formula's value some time ago, or its history since then."""

    gives_history: bool


class OfCalendarYear(NamedTuple):
    """A total over a calendar year, which needs no prices."""


class AlongHistory(NamedTuple):
    """A function of a history's values in their order of time."""

    gives: Kind
    unit: str


class OfParent(NamedTuple):
    """A function of a parent index, which its argument names."""

    gives_weight: bool


class OfSeries(NamedTuple):
    """A function of a name in the table `series`."""


class AtLastReview(NamedTuple):
    """A function of the last review: this index's, for a field, or else that of the index which its argument names."""

    of_field: bool


Form = (
    AtLastReview
    | Earlier
    | OfCalendarYear
    | AlongHistory
    | PerSecurity
    | AcrossPeers
    | OverWindow
    | OfParent
    | OfSeries
)


class Function:
    """A formula function: how many arguments it takes, and its forms. A call's options choose among the forms."""

    def __init__(self, arguments: int | range, *forms: Form) -> None:
        self.arguments = range(arguments, arguments + 1) if isinstance(arguments, int) else arguments
        self.forms = forms
        self.options = tuple(option for form in forms for option in _options(form))
        self.window = next((form for form in forms if isinstance(form, OverWindow)), None)

    def form_for(self, options: Mapping[str, object]) -> Form:
        """Its form over a window if an option sets one, and otherwise its first."""
        if self.window and options.keys() & LONGEST.keys():
            return self.window
        return self.forms[0]


def _options(form: Form) -> tuple[str, ...]:
    match form:
        case PerSecurity() | AlongHistory() | AtLastReview() | OfSeries():
            return ()
        case Earlier():
            return ("years", "months", "periods")
        case OfCalendarYear():
            return ("years_ago",)
        case AcrossPeers():
            if form.is_running:
                return (*PEER_OPTIONS, "first", "by")
            return (*PEER_OPTIONS, "first") if form.is_ordered else PEER_OPTIONS
        case OverWindow():
            return form.options
        case OfParent():
            return ("drifted",) if form.gives_weight else ()


def _check_winsorize(args: Sequence[Node]) -> None:
    _, low, high = args
    if not (low.is_constant and high.is_constant and 0 <= low.value < high.value <= 1):
        raise FormulaError("winsorize takes two fractions in rising order, as in winsorize(x, 0.05, 0.95).")


_MONTHS_OR_DAYS = (*MONTH_OPTIONS, "days", "min_count")
_OF_RETURNS = (*MONTH_OPTIONS, "min_count", "returns")
_REDUCER = Function(1, AcrossPeers(gives_one_figure=True), OverWindow(_MONTHS_OR_DAYS))

FUNCTIONS: Mapping[str, Function] = {
    "abs": Function(1, PerSecurity()),
    "floor": Function(1, PerSecurity()),
    "ceil": Function(1, PerSecurity()),
    "round": Function(1, PerSecurity()),
    "sqrt": Function(1, PerSecurity(unit="")),
    "log": Function(1, PerSecurity(unit="")),
    "exp": Function(1, PerSecurity(unit="")),
    "present": Function(1, PerSecurity(("number", "text"), "condition", unit="")),
    "least": Function(MANY, PerSecurity()),
    "greatest": Function(MANY, PerSecurity()),
    "mean_of": Function(MANY, PerSecurity()),
    "first_of": Function(MANY, PerSecurity(("number", "text", "condition"), gives=None)),
    "contains": Function(2, PerSecurity(("text",), "condition", unit="")),
    "starts_with": Function(2, PerSecurity(("text",), "condition", unit="")),
    "member": Function(1, OfParent(gives_weight=False)),
    "member_weight": Function(1, OfParent(gives_weight=True)),
    "earlier": Function(1, Earlier(gives_history=False)),
    "history": Function(1, Earlier(gives_history=True)),
    "annual_dividends": Function(0, OfCalendarYear()),
    "growth": Function(1, AlongHistory("history", unit="percent")),
    "rises": Function(1, AlongHistory("number", unit="")),
    "previous": Function(1, AtLastReview(of_field=True)),
    "was_member": Function(1, AtLastReview(of_field=False)),
    "series": Function(1, OfSeries()),
    # These seven also reduce a history, such as monthly_average gives, to one number.
    "average": _REDUCER,
    "median": _REDUCER,
    "minimum": _REDUCER,
    "maximum": _REDUCER,
    "sum": _REDUCER,
    "stdev": _REDUCER,
    "count": Function(
        range(2),
        AcrossPeers(("number", "text", "condition"), unit="", gives_one_figure=True),
        OverWindow(_MONTHS_OR_DAYS, unit=""),
    ),
    "rank": Function(1, AcrossPeers(unit="", is_ordered=True)),
    "place": Function(1, AcrossPeers(unit="", is_ordered=True)),
    "percentile": Function(1, AcrossPeers(unit="percent")),
    "zscore": Function(1, AcrossPeers(unit="")),
    "nth": Function(2, AcrossPeers(gives_one_figure=True, is_ordered=True)),
    "running_sum": Function(1, AcrossPeers(is_running=True)),
    "running_share": Function(1, AcrossPeers(unit="percent", is_running=True)),
    "share_before": Function(1, AcrossPeers(unit="percent", is_running=True)),
    "winsorize": Function(3, AcrossPeers(check=_check_winsorize)),
    "monthly_average": Function(1, OverWindow(gives="history", is_newest_first=True)),
    "rolling_average": Function(
        1, OverWindow(("span", "days"), gives="history", needs_all_options="(traded_value, span=5, days=60)")
    ),
    "price_return": Function(
        0, OverWindow(unit="percent", label="price return", series="", starts_at_close_before=True)
    ),
    "volatility": Function(0, OverWindow(_OF_RETURNS, unit="percent", label="daily volatility", series="daily_return")),
    "beta": Function(
        1, OverWindow(_OF_RETURNS, unit="", label="daily beta", series="daily_return", is_against_index=True)
    ),
    "dividend_yield": Function(
        0, OverWindow(unit="percent", label="dividend yield", series="", default_months=12, reads_dividends=True)
    ),
    "ex_dates": Function(0, OverWindow(unit="", label="count of ex-dates", series="", reads_dividends=True)),
}


def window_of(measure: Measure) -> OverWindow:
    window = FUNCTIONS[measure.name].window
    assert window is not None  # only such a function makes a measure
    return window


def months_read(measure: Measure) -> int:
    """How many months of prices must be loaded for a measure."""
    months = months_for_days(measure.closes_needed) if measure.days else measure.months + measure.months_ago
    if measure.weekly:
        months += 1  # the first week starts before the window
    if measure.reads("daily_return"):
        months += GAP_MONTHS  # the first return starts from an earlier close
    return months + window_of(measure).extra_months


def require_all(form: type[Form], computed: Mapping[str, object]) -> None:
    """Raise unless the functions that have a form are exactly those that are computed in it."""
    declared = {name for name, function in FUNCTIONS.items() if any(isinstance(f, form) for f in function.forms)}
    if unmatched := sorted(declared ^ computed.keys()):
        raise ImportError(
            f"The {form.__name__} form of {', '.join(unmatched)} must be in both methodology/functions.py and "
            "review/computations.py, but is in only one."
        )
