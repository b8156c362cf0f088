"""Logs results to MLflow. A command logs once, at its end, so a killed command leaves no MLflow run open."""

from .background import connect
from .comparisons import comparison
from .tracker import LONGEST_VALUE, Entry, safe_key

__all__ = ["LONGEST_VALUE", "Entry", "comparison", "connect", "safe_key"]
