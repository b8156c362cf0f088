"""The built-in simulator: a vehicle model and a camera."""
