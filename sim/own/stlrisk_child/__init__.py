"""The code that runs beside a user's simulator, in the user's interpreter.

It needs only the standard library of Python 3.7, and is imported there as the top-level package `stlrisk_child`.
Only built-in types cross to the parent, since the two may have different versions of NumPy.
"""
