"""Model files of each format, as controllers."""
