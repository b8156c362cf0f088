"""What a command does without torch, which `scripts/run` leaves out until a controller needs it."""

import os
import shlex
import subprocess
import sys
from importlib import invalidate_caches

from stlrisk.sim.serving import missing_module

TORCH = "torch==2.13.0"
"""The release that the shipped weights were made with, and that the tests use."""

_PERMISSION = "STLRISK_FETCH_TORCH"
_INSTALL = (sys.executable, "-m", "pip", "install", TORCH)
_SIZE = "about 3 GB, most of it CUDA libraries" if sys.platform == "linux" else "a few hundred MB at most"


def comes_from_missing_torch(error: BaseException) -> bool:
    """Whether an error arose because this Python, and not the user's `sim.python`, lacks torch."""
    return missing_module(error) == "torch"


def with_the_line_that_adds_torch(message: str) -> str:
    return f"{message.rstrip('. ')}. To add torch ({_SIZE}), run: {shlex.join(_INSTALL)}"


def may_fetch_torch() -> bool:
    """Only `scripts/run` allows it, since it made the environment. Any other is the user's to change."""
    return os.environ.get(_PERMISSION) == "1"


def fetch_torch() -> int:
    """Install torch into this Python, at most once, and return an exit status."""
    del os.environ[_PERMISSION]
    print(f"This run needs torch. Fetching {TORCH} into {sys.prefix}, once: {_SIZE}.", file=sys.stderr, flush=True)
    try:
        status = subprocess.call([*_INSTALL, "--no-compile"], stdout=sys.stderr)
    except KeyboardInterrupt:
        print("\ninterrupted; the same command fetches torch again", file=sys.stderr)
        return 130
    if status:
        print(
            f"error: {TORCH} could not be installed; see pip's message above. Where torch has no build, as on an Intel "
            "Mac, give the model as an ONNX file, which needs no torch",
            file=sys.stderr,
        )
        return 1
    invalidate_caches()
    return 0
