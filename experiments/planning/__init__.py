"""Checks everything that can be checked before an episode is driven or a file is written."""
