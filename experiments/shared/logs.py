"""What storage and reading both know of a table of traces."""

SEARCHED = "found_by_search"
"""The column that marks the traces of `stlrisk stress`."""
