"""Charts as inline SVG, drawn offline. The template charts.html places a `Chart` on a page."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import cycle
from typing import Any, Literal

import altair as alt
import vl_convert
from markupsafe import Markup

from indexctl.words import fixed_percent, inert

Series = Mapping[str, tuple[Sequence[date], Sequence[float]]]
Mark = Literal["line", "area", "stack", "points", "bars"]
Unit = Literal["level", "percent", "count"]

_WIDTH, _PHONE_WIDTH = 820, 290
_PHONE_HEIGHT = 200  # at most
_WIDEST_BAR = 28
_PALETTE = "#1f5fa8 #e08a1e #3d9970 #b3261e #7d5ba6 #2aa7b8 #8c6d46 #d670a8 #9aa520 #6b7785".split()
_PALETTE += "#9dc3ea #f5c98a #a3d9bf #e8a09b #c8b5e0 #a5dde4 #d2bda3 #f0c0db #d8de8e #c2c9d1".split()
_AXIS_FORMATS: dict[Unit, str] = {"level": ",.4~g", "percent": ".1~%", "count": ",.0f"}
_SPELLINGS: dict[Unit, Callable[[float], str]] = {
    "level": "{:,.2f}".format,
    "percent": fixed_percent,
    "count": "{:,.0f}".format,
}


@dataclass(frozen=True)
class Chart:
    """A chart drawn at two widths, so that its text keeps its size on a phone.

    `legend` has each name's colour, and `readings` what a chart over time says under the pointer.
    """

    title: str
    wide: Markup
    narrow: Markup
    legend: dict[str, str]
    readings: dict[str, Any] | None = None


def time_chart(title: str, series: Series, mark: Mark, unit: Unit, height: int) -> Chart:
    """Named series over time, with each day's values to show under the pointer."""
    days = sorted({day for own_days, _ in series.values() for day in own_days})
    colours = dict(zip(series, cycle(_PALETTE)))
    spelled = []
    for name, (own_days, values) in series.items():
        by_day = dict(zip(own_days, map(_SPELLINGS[unit], values), strict=True))
        spelled.append({"name": inert(name), "colour": colours[name], "values": [by_day.get(day, "–") for day in days]})
    first, last = _time_axis(days, mark)
    # The last point of a stack only ends its last step.
    read_days = days[:-1] if mark == "stack" else days
    readings = {"days": list(map(str, read_days)), "first": str(first), "last": str(last), "holds": mark == "stack"}
    axis = _AXIS_FORMATS[unit]
    return Chart(
        title,
        wide=over_time(series, mark, axis, height, with_legend=False),
        narrow=over_time(series, mark, axis, min(height, _PHONE_HEIGHT), width=_PHONE_WIDTH, with_legend=False),
        legend=colours,
        readings=readings | {"series": spelled},
    )


def over_time(
    series: Series, mark: Mark, number_format: str, height: int = 220, *, width: int = _WIDTH, with_legend: bool = True
) -> Markup:
    """A drawing of named series, each a list of days and a list of values. `number_format` is a d3 format."""
    rows = [
        {"date": str(day), "name": name, "value": round(value, 6), "order": order}
        for order, (name, (days, values)) in enumerate(series.items())
        for day, value in zip(days, values, strict=True)
    ]
    every_day = sorted({day for days, _ in series.values() for day in days})
    base = alt.Chart(alt.Data(name="rows"), width=width, height=height)  # type: ignore[no-untyped-call]
    marks = {
        "line": base.mark_line(strokeWidth=1.5),
        "points": base.mark_line(strokeWidth=1.5, point=True),
        "area": base.mark_area(opacity=0.7),
        "stack": base.mark_area(interpolate="step-after").encode(order="order:Q"),
        "bars": base.mark_bar(size=min(_WIDEST_BAR, width / len(every_day) / 2)),
    }
    first, last = _time_axis(every_day, mark)
    time_scale = alt.Scale(type="utc", domain=[str(first), str(last)], padding=0, nice=False)
    tick_format = "%b %Y" if (last - first).days > 240 else "%d %b %Y"
    time_axis = alt.Axis(tickCount=max(3, width // 115), grid=False, format=tick_format, labelSeparation=8)
    legend = None
    if with_legend and len(series) > 1:
        legend = alt.Legend(title=None, orient="bottom", columns=4, labelLimit=220)
    chart = marks[mark].encode(
        alt.X("date:T", title=None, scale=time_scale, axis=time_axis),
        alt.Y(
            "value:Q",
            title=None,
            scale=alt.Scale(domain=[0, 1]) if mark == "stack" else alt.Scale(zero=mark != "line"),
            axis=alt.Axis(format=number_format, tickCount=5, minExtent=44),
        ),
        alt.Color("name:N", legend=legend, scale=alt.Scale(domain=list(series), range=_PALETTE)),
    )
    return _draw(chart, rows)


def _time_axis(days: Sequence[date], mark: Mark) -> tuple[date, date]:
    """The ends of the axis for days in order. Bars and points need room on both sides."""
    first, last = days[0], days[-1]
    if mark in ("bars", "points") or first == last:
        room = timedelta(max(7, (last - first).days // (2 * len(days))))
        return first - room, last + room
    return first, last


def scatter(title: str, points: Sequence[tuple[str, float, float]], x_title: str, y_title: str) -> Chart:
    """Points of (name, x, y) in percent. Each has its own colour or, where they are many, only the first."""
    few = len(points) <= len(_PALETTE)
    groups = [name if few or not at else "variants" for at, (name, _, _) in enumerate(points)]
    colours = dict(zip(dict.fromkeys(groups), cycle(_PALETTE)))
    rows = [
        {"name": group, "x": x, "y": y, "says": f"{name}: {x_title} {fixed_percent(x)}, {y_title} {fixed_percent(y)}"}
        for group, (name, x, y) in zip(groups, points, strict=True)
    ]

    def draw(width: int, height: int) -> Markup:
        scale = alt.Scale(zero=False, padding=20)
        base = alt.Chart(alt.Data(name="rows"), width=width, height=height)  # type: ignore[no-untyped-call]
        chart = base.mark_circle(size=110 if few else 60, opacity=0.85, aria=True).encode(
            alt.X("x:Q", title=x_title, scale=scale, axis=alt.Axis(format=".2~%", tickCount=max(3, width // 115))),
            alt.Y("y:Q", title=y_title, scale=scale, axis=alt.Axis(format=".2~%", tickCount=6)),
            alt.Color("name:N", legend=None, scale=alt.Scale(domain=list(colours), range=_PALETTE)),
            description="says:N",
        )
        # A browser shows a shape's title under the pointer. Vega has escaped the label already.
        labelled = r'<path aria-label="([^"]*)"([^>]*)/>'
        return Markup(re.sub(labelled, r"<path\2><title>\1</title></path>", str(_draw(chart, rows[::-1]))))

    return Chart(title, wide=draw(_WIDTH, 300), narrow=draw(_PHONE_WIDTH, _PHONE_HEIGHT), legend=colours)


def _draw(chart: Any, rows: list[dict[str, Any]]) -> Markup:
    styled = chart.configure_view(stroke=None).configure_axis(gridColor="#e8ecf0", labelFontSize=11, aria=False)
    spec = styled.configure_mark(aria=False).to_dict(validate=False) | {"datasets": {"rows": rows}}
    svg = vl_convert.vegalite_to_svg(_inert_throughout(spec), allowed_base_urls=[])
    # Vega numbers clip paths by process, so the numbers would depend on what was drawn before.
    return Markup(re.sub(r'(?<=["#])clip\d+', "clip", svg))


def _inert_throughout(value: Any) -> Any:
    """The library that draws aborts the whole process on a control character."""
    if isinstance(value, dict):
        return {key: _inert_throughout(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_inert_throughout, value))
    return inert(value) if isinstance(value, str) else value
