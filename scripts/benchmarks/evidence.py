"""How narrow the intervals are, and how many episodes a comparison needs."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import command, fastest

from stlrisk.risk import Looks, compare, cost, cvar_bounds, mean_bounds, var_bounds

_SUPPORT = (-2.25, 1.25)
_PAIRS = (("phi1", "il_full", "cbf_full"), ("phi2", "il_full", "il_partial"), ("phi3", "il_full", "il_partial"))
_TRIALS = 200


def _width(interval, samples, method):
    return np.mean([np.ptp(interval(z, method=method)) for z in samples])


def bounds():
    intervals = {
        "VaR": partial(var_bounds, beta=0.85, delta=0.01, support=_SUPPORT),
        "CVaR": partial(cvar_bounds, beta=0.85, delta=0.01, support=_SUPPORT),
        "mean": partial(mean_bounds, delta=0.01, support=_SUPPORT),
    }
    rng = np.random.default_rng(0)
    for n, count in ((50, _TRIALS), (100, _TRIALS), (1000, _TRIALS), (10**6, 1)):
        samples = np.minimum(-1.1 + rng.gamma(1.5, 0.36, (count, n)), 1.25)
        for name, interval in intervals.items():
            seconds = fastest({name: partial(interval, samples[0])}, 2)[0][name]
            paper, tight, band = (_width(interval, samples, method) for method in ("paper", "tight", "band"))
            widths = f"paper {paper:.3f}, band {band:.3f}, tight {tight:.3f}, ratio {paper / tight:.1f}"
            print(f"N = {n}, {name}: {widths}; {seconds:.3f} s")
        rare = np.where(rng.random((count, n)) < 0.01, 1.25, -2 + 0.1 * rng.random((count, n)))
        band, tight = (_width(intervals["CVaR"], rare, method) for method in ("band", "tight"))
        print(f"N = {n}, CVaR with one disaster in 100: band {band:.3f}, tight {tight:.3f}")


def comparisons():
    """Each trial draws its episodes, with replacement, from 20,000 on the kinematic car."""
    with tempfile.TemporaryDirectory() as folder:
        field = ("controllers=[il_full,il_partial,cbf_full]", "sim.car=kinematic", "episodes=20000")
        command(folder, "run", *field, "keep_traces=1", "tracking=false", "out=out")
        table = pd.read_csv(Path(folder, "out", "robustness.csv"))
    rho = table.pivot(index="episode", columns=["spec", "controller"], values="robustness")
    episodes = np.random.default_rng(0).integers(len(rho), size=(_TRIALS, 50_000))
    for spec, *names in _PAIRS:
        costs = {name: cost(rho[spec, name], (-1.25, 2.25)) for name in names}
        for paired in (False, True):
            is_decided = partial(_is_decided, costs, paired)
            stops = [_stopping_point(is_decided, trial) for trial in episodes]
            print(
                f"{spec}, {' and '.join(names)}, {'paired' if paired else 'disjoint intervals'}: 80% are decided by "
                f"{_enough(is_decided, episodes)} episodes; stop=best takes {np.mean(stops):.0f} on average"
            )


def _is_decided(costs, paired, episodes, delta=0.01):
    samples = {name: z[episodes] for name, z in costs.items()}
    return bool(compare(samples, "var", beta=0.85, delta=delta, paired=paired).wins)


def _enough(is_decided, trials):
    n = 100
    while np.mean([is_decided(trial[:n]) for trial in trials]) < 0.8:
        n = int(1.03 * n)
    return n


def _stopping_point(is_decided, trial):
    looks = Looks.for_var(0.85, 0.01, len(trial))
    return next((n for n in looks.sizes(len(trial)) if is_decided(trial[:n], looks.delta_at)), len(trial))
