"""Drives CARLA 0.9.15 and 0.9.16. Their client library runs in a child process, because it can abort or hang."""
