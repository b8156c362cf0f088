"""Drives a user's environment or function, in the user's own Python. `own/` is the command's end.

It needs only `kit/` and the standard library of Python 3.7. Only built-in types cross to the parent, since the two may
have different versions of NumPy.
"""
