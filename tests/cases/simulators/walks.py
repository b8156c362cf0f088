"""Simulators as users write them. Each is a random walk, so that a bare loop can say what the result must be."""

import os
import signal
from pathlib import Path

import numpy as np


def drive(controller, seed, spread=1.0, steps=10):
    gain = {"v1": 1.0, "v2": 0.1}[controller]
    noise = np.random.default_rng(seed).normal(0, spread, steps)
    x = [0.0]
    for step in noise:
        x.append((1 - gain) * x[-1] + step)
    with open("calls.log", "a") as log:
        print(controller, seed, os.environ.get("STLRISK_WORKER"), file=log)
    return {"t": 0.5 * np.arange(steps + 1), "gap": 5 - np.array(x), "crashed": [False] * (steps + 1)}


def uneven(controller, seed):
    """Arrives after 1 s in a third of its episodes, and after 5 s in the rest."""
    return drive(controller, seed, steps=2 if seed % 3 == 0 else 10)


def unexplained(controller, seed):
    return {name: values for name, values in uneven(controller, seed).items() if name != "crashed"}


def same(controller, seed):
    return drive(controller, 0)


def sparse(controller, seed):
    episode = drive(controller, seed)
    return episode | {"gap": [episode["gap"][0]] + [None] * 10}


def flaky(controller, seed):
    """Fails at a seed for which a file named once-SEED or always-SEED exists."""
    if Path(f"once-{seed}").exists():
        Path(f"once-{seed}").unlink()
        os.kill(os.getpid(), signal.SIGSEGV)
    if os.path.exists(f"always-{seed}"):
        raise RuntimeError("the server is gone")
    return drive(controller, seed)
