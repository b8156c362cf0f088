"""Formulas and their monitors. Knows nothing of statistics."""
