"""The table of the kinds of step. Each module here is one entry, named after its key in a [[step]], and has a `KIND`.

A methodology is loaded before numpy is imported, so that reading the data can start at once. What a step does to a
review is therefore in the module of the same name in `review/steps`, which must exist for the engine to load.
"""

from collections.abc import Mapping
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from indexctl.methodology.step_kind import StepKind


def _kinds() -> dict[str, StepKind[Any]]:
    found = {module.name: import_module(f"{__name__}.{module.name}").KIND for module in iter_modules(__path__)}
    return {verb: found[verb] for verb in sorted(found, key=lambda verb: (found[verb].listed_at, verb))}


STEP_KINDS: Mapping[str, StepKind[Any]] = _kinds()
