"""Loads users' code and models, and finds the files, packages and generators that they use.

The car's controllers and users' own simulators both use it. It runs on Python 3.7, imports nothing else of stlrisk,
and needs NumPy, torch or cloudpickle only where the user's code does.
"""
