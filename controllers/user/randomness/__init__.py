"""Finding, seeding and watching a controller's random number generators."""
