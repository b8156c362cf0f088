"""The latest release's code, from the git history, to time beside this checkout."""

import compileall
import subprocess
import sys
from pathlib import Path

from timing import ROOT

RELEASE = "0198341"
FOLDERS = ("configs", "controllers", "experiments", "risk", "sim")


def unpack_release(folder):
    """Put the release in `folder`, and return the environment variables under which `stlrisk` runs it."""
    package = Path(folder, "released", "stlrisk")
    package.mkdir(parents=True)
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, *FOLDERS], capture_output=True)
    if archive.returncode:
        sys.exit(f"error: this clone lacks commit {RELEASE}; fetch the whole history")
    subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
    (package / "__init__.py").touch()
    compileall.compile_dir(package, quiet=1)
    return {"PYTHONPATH": str(package.parent)}
