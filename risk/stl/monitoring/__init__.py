"""Evaluates formulas on traces, in discrete and continuous time."""
