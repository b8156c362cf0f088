"""Checks logs for merged drives, odd labels and missing settings."""
