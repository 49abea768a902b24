"""What each kind of step does. Each module of `methodology/steps` has one of the same name here, with an `EFFECT`."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from indexctl.methodology.steps import STEP_KINDS
from indexctl.review.effect import Effect


def effect_of(verb: str) -> Effect[Any]:
    effect: Effect[Any] = import_module(f"{__name__}.{verb}").EFFECT
    return effect


EFFECTS: Mapping[str, Effect[Any]] = {verb: effect_of(verb) for verb in STEP_KINDS}
