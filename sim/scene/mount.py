"""Where the dashboard camera sits, on both simulators."""

FORWARD = 2.3  # m ahead of the rear axle
HEIGHT = 1.6  # m
PITCH = -20.0  # degrees
FIELD_OF_VIEW = 100.0  # degrees, horizontal
