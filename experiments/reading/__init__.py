"""Readers for tables as people save them: logs and waypoints."""
