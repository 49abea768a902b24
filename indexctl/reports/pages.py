"""HTML and Markdown in which users' text stays text."""

import html
import re
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from indexctl.version import __version__
from indexctl.words import inert

if TYPE_CHECKING:
    import jinja2

_TEMPLATES = Path(__file__).parent / "templates"
SERIES_LABELS = {"total_return": "Total return", "net_return": "Net return", "price_return": "Price return"}
_MARKDOWN_SIGNS = re.compile(r"[\\`*\[\]|~#$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\n": " ", "\r": " "})
_ANY_SIGN = re.compile(r"[\\`*\[\]|~#$@_&<>\n\r]|://|www\.")


class Heading(NamedTuple):
    """The top of a column."""

    label: str
    is_number: bool = False
    is_optional: bool = False  # left out on a phone

    @property
    def css_class(self) -> str:
        if self.is_number:
            return "n"
        return "wide" if self.is_optional else ""


class Table(NamedTuple):
    """Text in rows, which a page and Markdown both show."""

    headings: Sequence[Heading]
    rows: Sequence[Sequence[str]]
    title: str = ""
    note: str = ""

    def html_rows(self) -> str:
        """The rows, escaped. A loop in a template is too slow for thousands of them."""
        cells = (
            f'<td class="{each.css_class}">{{}}</td>' if each.css_class else "<td>{}</td>" for each in self.headings
        )
        pattern = f"<tr>{''.join(cells)}</tr>"
        return "\n".join(pattern.format(*map(html.escape, row)) for row in self.rows)


def markdown_text(value: object) -> str:
    text = inert(value)
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", text).translate(_ENTITIES) if _ANY_SIGN.search(text) else text


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(markdown_text, row))} |" for row in (header, ["---"] * len(header), *rows))


@cache
def template(name: str) -> "jinja2.Template":
    return _environment().get_template(name)


def load_review_templates() -> None:
    """For a caller that has time to spare before it writes a review's report."""
    for name in ("review.html", "review_search.html", "page.html"):
        template(name)


@cache
def _environment() -> "jinja2.Environment":
    import jinja2

    from indexctl.reports.compiled_templates import CompiledTemplates

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        optimized=False,
        auto_reload=False,
        bytecode_cache=CompiledTemplates(_TEMPLATES / "__pycache__", settings=Path(__file__).read_bytes()),
    )
    # Not as ASCII, so that `inert` sees the characters that it takes out.
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    return environment


def render(name: str, /, **values: Any) -> bytes:
    return inert(template(name).render(values, version=__version__)).encode()
