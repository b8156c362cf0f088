"""Compares agents by results that other tools wrote: one for each route or episode, and no traces."""
