"""Runs the chosen sections, each in a fresh process."""

import importlib
import os
import platform
import subprocess
import sys

SECTIONS = {
    "monitor": "monitor", "bounds": "evidence", "comparisons": "evidence", "sim": "pipeline", "run": "pipeline",
    "release": "release", "logs": "pipeline", "scale": "pipeline", "carla": "pipeline", "train": "pipeline",
    "stress": "rare", "own": "own_simulators", "compare": "gaps", "region": "regions", "drawing": "drawing",
    "search": "release", "first_run": "release",
}  # fmt: skip

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        sys.exit(f"error: there is no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    if len(chosen) == 1:
        print(f"\n## {chosen[0]} ({os.cpu_count()} cores, Python {platform.python_version()})", flush=True)
        getattr(importlib.import_module(SECTIONS[chosen[0]]), chosen[0])()
    else:
        sys.exit(max(subprocess.call([sys.executable, sys.argv[0], section]) for section in chosen))
