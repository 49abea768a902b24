"""Numbers, lists and suggestions as they appear in messages and reports."""

import math
import re
from collections.abc import Iterable

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_SYMBOLS = {"USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥"}
_SCALES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"))


def plural(count: int, noun: str, nouns: str = "") -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def listed(items: Iterable[object], most: int = 8, last: str = "and") -> str:
    """Join items as in a sentence, counting those past `most` instead of naming them."""
    names = [str(item) for item in items]
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return f" {last} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the nearest choice, or nothing if none is near."""
    import difflib

    by_folded = {choice.casefold(): choice for choice in sorted(choices)}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.65)
    return f"Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def number(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return "missing"
    size = abs(float(f"{value:.{digits}g}"))
    for scale, suffix in _SCALES:
        if scale <= size < 1e15:
            return f"{value / scale:.{digits}g}{suffix}"
    if 999.5 <= abs(value) < 1e7:
        return f"{value:,.{max(0, digits - len(str(int(abs(value)))))}f}" if value % 1 else f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def money(value: float, currency: str, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "missing"
    size = abs(value)
    amount = f"{size:.2f}" if size < 1000 and digits <= 3 else number(size, digits)
    return f"{'-' if value < 0 else ''}{_SYMBOLS.get(currency, currency + ' ')}{amount}"


def percent(fraction: float, decimals: int = 2) -> str:
    """A fraction as a percentage without trailing zeros: 0.105 is 10.5%."""
    if not math.isfinite(fraction):
        return "missing"
    if 0 < abs(fraction) * 100 < 10.0 ** (1 - decimals):
        return f"{fraction * 100:.2g}%"
    text = f"{fraction * 100 + 0.0:,.{decimals}f}"
    return (text.rstrip("0").rstrip(".") if decimals else text) + "%"


def percent_up(fraction: float) -> str:
    """A percentage rounded up, so that a limit set to it is enough."""
    return percent(math.ceil(round(fraction * 10_000, 8)) / 10_000)


def fixed_percent(fraction: float, decimals: int = 2) -> str:
    """A percentage that lines up in a column."""
    return f"{round(fraction * 100, decimals) + 0.0:,.{decimals}f}%" if math.isfinite(fraction) else "–"


def first_line(said: object) -> str:
    """The gist of another library's error."""
    return str(said).partition("\n")[0][:200]


def inert(text: object) -> str:
    """Text with a space for each character that a terminal, a page or a chart would take for a command."""
    return _CONTROL.sub(" ", str(text))
