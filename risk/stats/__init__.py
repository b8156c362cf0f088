"""Risk measures, their bounds and decisions. Knows nothing of formulas."""
