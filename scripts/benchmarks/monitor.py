"""The risk layer."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
import peers
from timing import fastest

from stlrisk.risk import robustness

SPECS = {
    "phi1": "G(abs(c) <= 2.25)",
    "phi4": "G[10,inf)(abs(c) >= 1.25 -> F[0,5] G[0,5](abs(c) <= 1.25))",
    "phi5": "G((c >= 1.25 -> F[0,2] G[0,1] h <= 0) and (c <= -1.25 -> F[0,2] G[0,1] h >= 0))",
}
FIRST_CALL = """
import time
start = time.perf_counter()
from stlrisk.risk import robustness
imported = time.perf_counter()
robustness("G(x > 0)", {"x": [1.0]})
print(f"import {imported - start:.1f} s, first call {time.perf_counter() - imported:.1f} s")
"""


def walks(episodes, samples):
    c, h = np.cumsum(np.random.default_rng(0).normal(0, 0.05, (2, episodes, samples)), axis=2)
    return {"c": c, "h": h / 5}


def monitor():
    peers.install()
    signals = walks(1000, 801)
    for name, formula in SPECS.items():
        used = signals if name == "phi5" else {"c": signals["c"]}
        others, ours = peers.calls(name, used), partial(robustness, formula, used, 0.05)
        times, values = fastest({peer: call for peer, (_, call) in others.items()} | dict.fromkeys(range(8), ours), 8)
        best = min(times[i] for i in range(8))
        print(f"{name}, 1000 x 801: {1e3 * best:.2f} ms")
        for peer, (count, _) in others.items():
            equal, seconds = (
                np.allclose(values[peer], values[0][:count], atol=1e-5 if peer == "stlcgpp" else 1e-12, rtol=0),
                times[peer] * 1000 / count,
            )
            print(f"  {peer}: {1e3 * seconds:.0f} ms, {seconds / best:.0f} times ours, equal values: {equal}")

    for shape, windows in (((1000, 801), (0.2, 20)), ((100, 8001), (1, 100))):
        data = walks(*shape)
        times, _ = fastest({w: partial(robustness, f"G(c < 1 U[0,{w}] h > 0)", data, 0.05) for w in windows}, 50)
        print(f"until, {shape}: " + ", ".join(f"[0,{w}] {1e3 * t:.2f} ms" for w, t in times.items()))

    shapes = {shape: walks(*shape) for shape in ((1000, 801), (10_000, 801), (1000, 8010), (1, 801_000))}
    calls = {shape: partial(robustness, SPECS["phi5"], data, 0.05) for shape, data in shapes.items()}
    for shape, seconds in fastest(calls, 20)[0].items():
        tracemalloc.start()
        calls[shape]()
        share = tracemalloc.get_traced_memory()[1] / (16 * shape[0] * shape[1])
        tracemalloc.stop()
        print(f"phi5, {shape}: {1e3 * seconds:.1f} ms, working memory {share:.3f} times the input")

    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            printed = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment, text=True)
            print(f"{state} cache: {printed}", end="")
