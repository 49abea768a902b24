"""The variants of a sweep: each a name and the parameters that it sets."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import polars as pl
import tomli

from indexctl.errors import UsageError
from indexctl.publish.encoding import digest

BASE = "base"
MAX_VARIANTS = 1_000_000
_PLAIN = re.compile(r"\w[\w=,.+-]{0,99}(?<!\.)")
_TAKEN = (BASE, "comparison.csv", "report.html", "sweep.json")


@dataclass(frozen=True)
class Variant:
    """One run of a sweep: its name, and the parameters that it sets in place of the methodology's."""

    name: str
    parameters: Mapping[str, Any]

    @property
    def folder(self) -> str:
        """The name if it is safe in a path; else its safe part and a hash."""
        if _PLAIN.fullmatch(self.name):
            return self.name
        return f"{re.sub(r'[^A-Za-z0-9=,+-]+', '_', self.name)[:80]}_{digest(self.name.encode())[:10]}"


def parse_value(text: str) -> Any:
    """A value as TOML would read it, or else plain text; 5% is 0.05."""
    text = text.strip()
    if re.fullmatch(r"-?[\d.]+%", text):
        text = f"{text[:-1]}e-2"
    try:
        value = tomli.loads(f"value = {re.sub(r'^[.]', '0.', text)}")["value"]
    except (tomli.TOMLDecodeError, RecursionError, ValueError):
        return text
    return value if isinstance(value, bool | int | float | str | list) else text


def from_settings(settings: Sequence[str]) -> list[Variant]:
    """Every combination of settings such as cap=0.03,0.05."""
    choices: dict[str, list[str]] = {}
    for setting in settings:
        name, _, values = (part.strip() for part in setting.partition("="))
        if not name or not values or name in choices:
            raise UsageError(f"--set {setting}: give each parameter once, with its values, as in --set cap=0.03,0.05")
        choices[name] = [value.strip() for value in re.findall(r"\s*\[[^\]]*\]|[^,]+", values)]
    if (count := prod(map(len, choices.values()))) > MAX_VARIANTS:
        raise UsageError(
            f"These settings make {count:,} variants, over the limit of {MAX_VARIANTS:,}. Split the sweep."
        )
    combinations = (dict(zip(choices, values, strict=True)) for values in product(*choices.values()))
    return _distinct(
        [_variant(None, {name: parse_value(v) for name, v in each.items()}, each) for each in combinations]
    )


def from_file(path: Path) -> list[Variant]:
    """A row for each variant and a column for each parameter. An empty cell keeps the methodology's value."""
    from indexctl.tabular.read import read_typed

    frame = read_typed(path, {"variant": "text"}, where=str(path), aliases={"variant": ("name",)}).drop("_row")
    variants = []
    for row in frame.with_columns(pl.col(pl.Date).cast(pl.String)).iter_rows(named=True):
        name = row.pop("variant", None)
        cells = {key: cell for key, cell in row.items() if cell is not None}
        values = {key: _cell_value(cell) for key, cell in cells.items()}
        variants.append(_variant(name, values, values))
    if not variants:
        raise UsageError(f"{path} lists no variant. Give a header of parameters' names and a row for each variant.")
    return _distinct(variants)


def _cell_value(cell: bool | float | str) -> Any:
    """A number goes through text, so that 50.0 becomes the whole number that a count needs."""
    if isinstance(cell, bool):
        return cell
    if isinstance(cell, float):
        return parse_value(f"{cell:.15g}")
    return parse_value(cell)


def _variant(name: str | None, parameters: Mapping[str, Any], spelled: Mapping[str, Any]) -> Variant:
    return Variant(name or ",".join(f"{key}={value}" for key, value in spelled.items()) or "unchanged", parameters)


def _distinct(variants: list[Variant]) -> list[Variant]:
    seen = set(_TAKEN)
    for variant in variants:
        if variant.folder.casefold() in seen:
            raise UsageError(f"The variant name '{variant.name}' is reserved or given twice. Rename or remove one.")
        seen.add(variant.folder.casefold())
    return variants
