"""Running a controller in a process of its own."""
