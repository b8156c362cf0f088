"""Traces to scores, and scores to verdicts."""
