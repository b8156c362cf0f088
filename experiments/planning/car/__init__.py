"""The built-in car, on the stub or on CARLA: from its settings to a `Simulator` and its controllers."""
