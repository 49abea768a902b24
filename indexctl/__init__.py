"""A rules-based equity index engine. `rebalance` and `backtest` return polars frames."""

from typing import TYPE_CHECKING, Any

from indexctl.errors import (
    DataError,
    IndexctlError,
    MethodologyError,
    OutputError,
    ReviewHeldError,
    RulesError,
    UsageError,
)
from indexctl.version import __version__

if TYPE_CHECKING:
    from indexctl.api import (
        AttributionResult,
        BacktestResult,
        FactsheetResult,
        ReviewResult,
        attribution,
        backtest,
        factsheet,
        rebalance,
    )

__all__ = [
    "AttributionResult",
    "BacktestResult",
    "DataError",
    "FactsheetResult",
    "IndexctlError",
    "MethodologyError",
    "OutputError",
    "ReviewHeldError",
    "ReviewResult",
    "RulesError",
    "UsageError",
    "__version__",
    "attribution",
    "backtest",
    "factsheet",
    "rebalance",
]


def __getattr__(name: str) -> Any:
    # The API is imported on first use, so that the command line can start without polars.
    if name not in __all__:
        raise AttributeError(f"module 'indexctl' has no attribute '{name}'")
    from indexctl import api

    return getattr(api, name)
