"""Drives the episodes that `stlrisk stress` asks for."""
