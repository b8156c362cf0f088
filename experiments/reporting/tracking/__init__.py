"""Logs results to MLflow. A command logs once, at its end, so a killed command leaves no MLflow run open."""

from .background import connect
from .entries import region_entry, run_entry, search_entry
from .tracker import LONGEST_VALUE, Entry, safe_key

__all__ = ["LONGEST_VALUE", "Entry", "connect", "region_entry", "run_entry", "safe_key", "search_entry"]
