"""Keys that are valid but do nothing. Each gets a warning, since whoever wrote it expects an effect."""

from collections.abc import Iterator

from indexctl.methodology.layers import Merged
from indexctl.methodology.model import Spec
from indexctl.methodology.source import KeyPath

# Levels form one series from the launch, so they take these from the rules before any amendment.
_SET_AT_LAUNCH = ("base_date", "base_level", "decimals")


def idle_keys(spec: Spec, merged: Merged) -> Iterator[tuple[KeyPath, str]]:
    """Each such key of one version of the rules, with a sentence. Steps check their own keys."""
    for name in _SET_AT_LAUNCH:
        key = ("calculation", name)
        if name in spec.calculation.model_fields_set and merged.origin(key).key[0] == "amendment":
            yield key, f"`{name}` does nothing in an amendment, as it holds for an index's whole life. Remove it here."
    months, follows = ("schedule", "months"), ("schedule", "follows")
    # Months that come from an earlier layer are no mistake: they cannot be removed, only left behind.
    if spec.schedule.follows and months in merged.origins and merged.is_set_in_same_or_later_layer(months, follows):
        yield months, "`months` does nothing beside `follows`, which reviews whenever the list changes. Remove it."
    kinds = ("schedule", "kinds")
    if spec.schedule.kinds and months in merged.origins and merged.is_set_in_same_or_later_layer(months, kinds):
        yield months, "`months` does nothing beside kinds of review, which each have their own. Remove it."
    for name, parent in spec.parents.items():
        if parent.index and parent.proxy:
            yield (
                ("parents", name, "proxy"),
                "`proxy` does nothing beside `index`, which is always computed. Remove it.",
            )
