"""Clocks for calls and for whole commands."""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def fastest(calls, repeats):
    """The least seconds and the result of each call. They take turns, so that a busy spell hits all alike."""
    times, results = dict.fromkeys(calls, float("inf")), {}
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            results[name] = call()
            times[name] = min(times[name], time.perf_counter() - start)
    return times, results


def command(folder, *arguments, refusal=None, **environment):
    """Seconds and peak resident MB of one `stlrisk` command. It must succeed, or fail with the words in `refusal`."""
    start = time.perf_counter()
    line = [Path(sys.executable).with_name("stlrisk"), *arguments]
    with Path(folder, "log").open("w") as log:
        process = subprocess.Popen(line, cwd=folder, env=os.environ | environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    printed = Path(folder, "log").read_text()
    if bool(status) != bool(refusal) or (refusal and refusal not in printed):
        sys.exit(printed)
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
