"""Certified regions of starts: how large they are, how often they are wrong, and how long they take."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import ROOT, command

sys.path.insert(0, str(ROOT / "tests" / "support"))
from region_systems import FAIL_FROM_A_QUARTER, just_too_unsafe


def power(trials=50):
    for name, system in FAIL_FROM_A_QUARTER.items():
        for episodes in (1000, 2000):
            shares = [system.truth(system.certify(episodes, seed))[0] for seed in range(trials)]
            print(
                f"{name}, {episodes} episodes: {np.mean(shares):.1%} of starts, none in {shares.count(0)} of {trials}"
            )


def coverage(trials=400, level=0.05):
    for name, system in just_too_unsafe(level).items():
        regions = (system.certify(400, seed, level, delta=level) for seed in range(trials))
        wrong = sum(system.truth(each)[1] > level for each in regions)
        print(f"{name}: wrong in {wrong} of {trials}, at max_failure and delta {level}")


def speed(episodes=1_000_000):
    starts, robustness = FAIL_FROM_A_QUARTER["two corners"].draw(episodes, 0)
    log = pd.DataFrame({"episode": range(episodes), "x": starts[:, 0], "y": starts[:, 1], "margin": robustness})
    with tempfile.TemporaryDirectory() as folder:
        pd.concat([log.assign(t=0.0), log.assign(t=1.0)]).sort_values(["episode", "t"]).to_parquet(
            Path(folder, "log.parquet"), index=False
        )
        common = ("traces=log.parquet", "formula=G(margin > 0)", "copies=independent", "tracking=false")
        for arguments in (("score",), ("region", "over=[x,y]")):
            seconds, memory = command(folder, *arguments, *common)
            print(f"{arguments[0]}, {episodes:,} logged episodes: {seconds:.0f} s, {memory:.0f} MB")


def region():
    power()
    coverage()
    speed()
