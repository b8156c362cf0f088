"""The program that talks to CARLA, in a process of its own.

It needs only the standard library and `carla`, and exchanges plain data, so that another Python can run it: 3.8 or
newer. CARLA 0.9.15 has no wheels for the Python that the rest needs.
"""
