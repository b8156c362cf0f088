"""Overrides and files to typed settings."""
