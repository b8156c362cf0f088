"""Drives episodes, here or on a cluster. It is handed how to score them, when to stop and where to keep them."""
