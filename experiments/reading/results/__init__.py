"""Reads other tools' results, which have one row for each episode."""
