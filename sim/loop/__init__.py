"""The episode loop that the stub and CARLA share, and what a controller sees and returns in it."""
