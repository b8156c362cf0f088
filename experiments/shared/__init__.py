"""The values that pass from stage to stage. Nothing here imports a stage."""
