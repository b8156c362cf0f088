"""Users' own controllers for the car. Each is tried, driven and rechecked in processes of its own."""
