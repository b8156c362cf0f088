"""What a command does without torch, which `scripts/run` leaves out until a controller needs it."""

import os
import shlex
import subprocess
import sys
from importlib import invalidate_caches

TORCH = "torch==2.13.0"
"""The release that the shipped weights were made with, and that the tests use."""

_PERMISSION = "STLRISK_FETCH_TORCH"
_INSTALL = (sys.executable, "-m", "pip", "install", TORCH)
_SIZE = "about 3 GB, most of it CUDA libraries" if sys.platform == "linux" else "a few hundred MB at most"


def comes_from_missing_torch(message: str) -> bool:
    """Whether an error says that this Python lacks torch. One from the user's own interpreter names `sim.python`.

    The error may have come from a child process, so only its text is left to go by.
    """
    return "No module named 'torch'" in message and "sim.python=" not in message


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
