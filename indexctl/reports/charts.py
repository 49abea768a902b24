"""Charts as inline SVG, drawn offline."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Literal

import altair as alt
import vl_convert
from markupsafe import Markup

from indexctl.words import inert

Series = Mapping[str, tuple[Sequence[date], Sequence[float]]]
_WIDTH = 820
_PALETTE = "#1f5fa8 #e08a1e #3d9970 #b3261e #7d5ba6 #2aa7b8 #8c6d46 #d670a8 #9aa520 #6b7785".split()
_PALETTE += "#9dc3ea #f5c98a #a3d9bf #e8a09b #c8b5e0 #a5dde4 #d2bda3 #f0c0db #d8de8e #c2c9d1".split()


def over_time(
    series: Series, mark: Literal["line", "area", "stack", "points"], number_format: str, height: int = 220
) -> Markup:
    """A chart of named series, each a list of days and a list of values. `number_format` is a d3 format."""
    rows = [
        {"date": str(day), "name": name, "value": round(value, 6), "order": order}
        for order, (name, (days, values)) in enumerate(series.items())
        for day, value in zip(days, values, strict=True)
    ]
    base = alt.Chart(alt.Data(name="rows"), width=_WIDTH, height=height)  # type: ignore[no-untyped-call]
    marks = {
        "line": base.mark_line(strokeWidth=1.5),
        "points": base.mark_line(strokeWidth=1.5, point=True),
        "area": base.mark_area(opacity=0.7),
        "stack": base.mark_area(interpolate="step-after").encode(order="order:Q"),
    }
    every_day = [day for days, _ in series.values() for day in days]
    ticks = "%b %Y" if (max(every_day) - min(every_day)).days > 150 else "%d %b %Y"
    legend = alt.Legend(title=None, orient="bottom", columns=4, labelLimit=220) if len(series) > 1 else None
    chart = marks[mark].encode(
        alt.X("date:T", title=None, scale=alt.Scale(type="utc"), axis=alt.Axis(tickCount=7, grid=False, format=ticks)),
        alt.Y(
            "value:Q",
            title=None,
            scale=alt.Scale(domain=[0, 1]) if mark == "stack" else alt.Scale(zero=mark != "line"),
            axis=alt.Axis(format=number_format, tickCount=5, minExtent=44),
        ),
        alt.Color("name:N", legend=legend, scale=alt.Scale(domain=list(series), range=_PALETTE)),
    )
    return _draw(chart, rows)


def scatter(points: Sequence[tuple[str, float, float]], x_title: str, y_title: str) -> Markup:
    """Points of (name, x, y) in percent. Each has its own colour or, where they are many, only the first."""
    few = len(points) <= len(_PALETTE)
    names = [name if few or not at else "variants" for at, (name, _, _) in enumerate(points)]
    rows = [{"name": name, "x": x, "y": y} for name, (_, x, y) in zip(names, points, strict=True)]
    base = alt.Chart(alt.Data(name="rows"), width=_WIDTH, height=300).encode(  # type: ignore[no-untyped-call]
        alt.X("x:Q", title=x_title, scale=alt.Scale(zero=False, padding=20), axis=alt.Axis(format=".2~%", tickCount=7)),
        alt.Y("y:Q", title=y_title, scale=alt.Scale(zero=False, padding=20), axis=alt.Axis(format=".2~%", tickCount=6)),
    )
    legend = alt.Legend(title=None, orient="bottom", columns=3, labelLimit=260)
    colour = alt.Color("name:N", legend=legend, scale=alt.Scale(domain=list(dict.fromkeys(names)), range=_PALETTE))
    return _draw(base.mark_circle(size=110 if few else 60, opacity=0.85).encode(colour), rows[::-1])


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
