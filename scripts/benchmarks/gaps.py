"""`stlrisk compare` beside the percentile bootstrap, and its speed."""

import sys
import tempfile
from dataclasses import replace

import numpy as np
from simulated_routes import SCORE, drive, grouped, judged, standings, true_mean
from timing import ROOT, command

from stlrisk.experiments.judging.results.standings import MEAN

DELTA, TRIALS, RESAMPLES = 0.05, 2000, 2000
SIZES = (10, 50, 220)


def bootstrap(rng, values):
    """The percentile interval of the mean, with the routes resampled."""
    means = values[rng.integers(len(values), size=(RESAMPLES, len(values)))].mean(axis=1)
    return np.quantile(means, [DELTA / 2, 1 - DELTA / 2])


def _print(what, truth, intervals):
    ends = np.array(intervals).transpose(1, 2, 0)  # method, end, trial
    misses = [np.mean((lower > truth) | (upper < truth)) for lower, upper in ends]
    widths = [np.mean(upper - lower) for lower, upper in ends]
    print(f"{what}: misses {misses[0]:.1%} (bootstrap {misses[1]:.1%}), width {widths[0]:.1f} ({widths[1]:.1f})")


def coverage(rng):
    for fails in (0.5, 0.05):
        for routes in SIZES:
            intervals = []
            for _ in range(TRIALS):
                scores = drive(rng, rng.random(routes), fails)
                ours = standings({"a": scores}, DELTA).bounds("a", SCORE, MEAN)
                intervals.append([ours[::2], bootstrap(rng, scores[:, 0])])
            _print(f"mean of an agent that fails {fails:.0%} of {routes} routes", true_mean(fails), intervals)


def wrong_winners(rng):
    """Two agents with one mean, so that an interval of their gap that misses 0 names a wrong winner."""
    for routes in SIZES:
        intervals = []
        for _ in range(TRIALS):
            difficulty = rng.random(routes)
            scores = {"rare": drive(rng, difficulty, 0.05), "often": drive(rng, difficulty, 0.5, (4, 10))}
            ours = standings(scores, DELTA).lead("rare", "often", SCORE, MEAN)
            intervals.append([ours[::2], bootstrap(rng, (scores["rare"] - scores["often"])[:, 0])])
        _print(f"gap of two equal agents on {routes} routes", 0, intervals)


def groupings(rng, trials=200):
    """How often a win is named at a delta of 0.01, with the check for groupings and without it."""
    worlds = {
        "equal, weak groups": (0, 3, 0),
        "equal, middling groups": (0, 7, 0),
        "equal, strong groups": (0, 20, 0),
        "a gap of 10, no effect": (0, 0, 10),
        "a gap of 10, shared effect": (7, 0, 10),
        "a gap of 10, which varies a little": (7, 1.5, 10),
    }
    for what, effects in worlds.items():
        for groups in (2, 5, 20):
            named = []
            for _ in range(trials):
                agents = grouped(rng, groups, *effects)
                blind = [replace(agent, unused={}) for agent in agents]
                named.append([bool(judged(each, 0.01).wins(SCORE, MEAN)) for each in (agents, blind)])
            checked, unchecked = np.mean(named, axis=0)
            print(f"{what}, {groups} values: a win in {checked:.1%} (unchecked {unchecked:.1%})")


def speed(rng):
    sys.path.insert(0, str(ROOT / "tests" / "support"))
    from leaderboards import merged, record

    difficulty = rng.random(220)
    with tempfile.TemporaryDirectory() as folder:
        for agent in range(20):
            drives = []
            for route, score in enumerate(drive(rng, difficulty, 0.2 + 0.03 * agent)[:, 0].tolist()):
                kinds = {f"kind_{i}": int(score < 100 and rng.random() < 0.2) for i in range(7)}
                drives.append(record(route, score, completion=min(100, score / 0.6), **kinds))
            merged(f"{folder}/agent{agent}.json", drives)
        for tracking in ("true", "false"):
            seconds = min(
                command(folder, "compare", "results=agent*.json", f"tracking={tracking}")[0] for _ in range(3)
            )
            print(f"20 agents, 220 routes, 15 metrics, tracking={tracking}: {seconds:.1f} s")


def compare():
    rng = np.random.default_rng(0)
    coverage(rng)
    wrong_winners(rng)
    speed(rng)
    groupings(np.random.default_rng(0))
