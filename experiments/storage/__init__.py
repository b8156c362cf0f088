"""The output folder, its manifest and traces, and their formats."""
