"""Scores a user's logs, and finds what withholds their verdict."""
