"""What an episode of the car is: its course, start, noise and physics values, and its random numbers."""
