"""Finds log files, and opens each format as a table of cells."""
