"""Logs results to MLflow. A command logs once, at its end, so a killed command leaves no MLflow run open."""

from typing import TYPE_CHECKING, Any

from .background import connect
from .tracker import LONGEST_VALUE, Entry, safe_key

__all__ = ["LONGEST_VALUE", "Entry", "comparison", "connect", "safe_key"]

if TYPE_CHECKING:
    from .comparisons import comparison


def __getattr__(name: str) -> Any:
    """Import `comparison` on first use. It needs pandas, which MLflow's process starts sooner without."""
    if name != "comparison":
        raise AttributeError(name)
    from .comparisons import comparison

    return comparison
