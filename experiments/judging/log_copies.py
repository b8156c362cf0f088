"""Finds the episodes of a user's logs that are copies, up to rounding, and applies the key that settles them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammainc

from stlrisk.risk.arrays import Bools, Floats, Ints

from ..settings.config import ScoreConfig
from ..shared.doubts import Doubt
from ..shared.logs import Logs, Remarks

_PROBES = 32  # samples of each episode that are compared before the rest
_DIGITS = 1e-5  # the relative error of six significant digits, which is more than float32's
_MOST_DECIMALS = 6
_LEAST_SAMPLES = 8  # for a match to the last decimal to mean something
_EPISODES_SAMPLED = 1000
_SEVERAL = 3
_ROUGH = 0.8  # standard deviations from one sample to the next; white noise has 1.1
_CHANCE = 1e-3

OtherSignals = Callable[[], Sequence[Floats]]
"""Gives some unused numeric columns, row for row beside the signals. It is slow, so only seeming copies call it."""


def settle_copies(
    logs: Logs, other_signals: OtherSignals, config: ScoreConfig, remarks: Remarks, unscored: set[str]
) -> tuple[Bools, list[Doubt]]:
    """Return which episodes count, and a doubt if some are copies that the key `copies` has not settled.

    The `unscored` signals, which no spec uses, can tell episodes apart but cannot raise a doubt.
    """
    everyone = np.arange(len(logs.labels))
    originals = everyone if config.copies == "independent" else _find_originals(logs)
    if unscored and (originals != everyone).any():
        scored = replace(logs, signals={name: values for name, values in logs.signals.items() if name not in unscored})
        originals = everyone if (_find_originals(scored) == everyone).all() else originals
    is_copy = originals != everyone
    if is_copy.any() and (differ := _told_apart(logs, originals, other_signals())).any():
        is_copy[np.flatnonzero(is_copy)[differ]] = False
        remarks.warnings.append(
            f"{differ.sum()} episode(s) repeat others in the signals used, but differ in other columns, and so were "
            "taken as separate drives. If they are, copies=independent says so."
        )
    if not is_copy.any():
        return ~is_copy, []
    if config.copies == "drop":
        if config.paired:  # a label goes from every controller, or from none
            is_copy = np.isin(logs.labels, np.array(logs.labels)[is_copy])
        remarks.notes.append(f"{is_copy.sum()} episode(s) were left out, as copies=drop asks.")
        return ~is_copy, []
    first = int(is_copy.argmax())
    doubt = Doubt(
        f"{is_copy.sum()} of {len(is_copy)} episodes are copies of others, up to rounding, in the signals used, "
        f"such as {logs.labels[first]} of {logs.labels[originals[first]]} under {logs.controllers[first]}. The bounds "
        "assume independent episodes, and copies make them too narrow.",
        "Set copies=drop to count each once, or copies=independent if they are separate drives that came out alike.",
    )
    return np.ones_like(is_copy), [doubt]


def _find_originals(logs: Logs) -> Ints:
    """Return for each episode the first one of the same controller that it copies, or else itself.

    Episodes are sorted by a weighted sum of their samples, which puts copies side by side.
    """
    count = len(logs.labels)
    originals = np.arange(count)
    signals = [_finite(values) for values in logs.signals.values()]
    if count == 1 or not signals:
        return originals
    lengths = logs.lengths
    probes = _probes(logs.edges)
    samples = [values[probes] for values in signals]
    tolerances = [_tolerances(own, lengths) for own in samples]
    weights = np.random.default_rng(0).uniform(1, 2, (len(signals), probes.shape[1]))
    key = sum(
        ((own * weight).sum(axis=1) + np.add.reduceat(values, logs.edges[:-1]) / lengths) / (np.ptp(own) or 1)
        for values, own, weight in zip(signals, samples, weights, strict=True)
    )
    controllers = np.unique(logs.controllers, return_inverse=True)[1]
    order = np.lexsort((np.asarray(key), lengths, controllers))
    are_comparable = (np.diff(lengths[order]) == 0) & (np.diff(controllers[order]) == 0)
    left, right = order[:-1][are_comparable], order[1:][are_comparable]

    def distances(a: Ints, b: Ints) -> Floats:
        """Return the largest difference of each pair at the probed rows, in units of the tolerance."""
        each = [
            np.abs(own[a] - own[b]).max(axis=1) / np.maximum(tolerance[a], tolerance[b])
            for own, tolerance in zip(samples, tolerances, strict=True)
        ]
        return np.asarray(np.max(each, axis=0))

    gaps = distances(left, right)
    close = np.flatnonzero(gaps <= 1)
    if not close.size:
        return originals
    for values, tolerance in zip(signals, tolerances, strict=True):
        whole = _largest_differences(values, logs.edges, left[close], right[close])
        gaps[close] = np.maximum(gaps[close], whole / np.maximum(tolerance[left[close]], tolerance[right[close]]))
    spread = float(np.median(distances(left, np.random.default_rng(0).permutation(right))))
    grain = min(_grain(own) / tolerance.max() for own, tolerance in zip(samples, tolerances, strict=True))
    is_copy = np.zeros(count - 1, bool)
    is_copy[are_comparable] = _closer_than_chance(gaps, spread, grain)
    starts = np.flatnonzero(np.append(True, ~is_copy))
    originals[order] = np.repeat(np.minimum.reduceat(order, starts), np.diff(np.append(starts, count)))
    return originals


def _finite(values: Floats) -> Floats:
    """Replace infinities with numbers just outside the range of the rest."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return values
    beyond = float(np.abs(values[is_finite]).max(initial=0)) + 1
    return np.nan_to_num(values, posinf=beyond, neginf=-beyond)


def _probes(edges: Ints) -> Ints:
    """Pick rows spread evenly over each episode, as an (episodes, probes) array."""
    lengths = np.diff(edges)
    shares = np.linspace(0, 1, min(_PROBES, int(np.median(lengths)) + 1))
    return np.asarray(edges[:-1, None] + np.rint(shares * (lengths[:, None] - 1)).astype(np.int64))


def _last_decimals(samples: Floats) -> Floats:
    """Return the unit of the last decimal in each episode's samples, or 0 if they have many decimals."""
    units = np.zeros(len(samples))
    for decimals in range(_MOST_DECIMALS, -1, -1):
        scaled = samples * 10**decimals
        is_round = (np.abs(scaled - np.rint(scaled)) < 1e-4).all(axis=1)
        if not is_round.any():
            break
        units[is_round] = 10.0**-decimals
    return units


def _grain(samples: Floats) -> float:
    """Return the least difference that the signal's numbers can show."""
    is_single = (samples.astype(np.float32) == samples).all()
    return float(max(_last_decimals(samples).min(), np.abs(samples).max() * (1e-7 if is_single else 1e-16)))


def _tolerances(samples: Floats, lengths: Ints) -> Floats:
    """Return for each episode how far rounding may have moved a signal. It is small beside the signal's own motion."""
    sizes = np.abs(samples)
    size = min(sizes.max(), 100 * (np.median(sizes[:_EPISODES_SAMPLED]) or np.inf))  # not a stand-in such as 1e9
    spread = np.ptp(samples)
    tolerance = _DIGITS * size if spread <= _DIGITS * size / 10 else min(_DIGITS * size, 1e-3 * spread)
    units = _last_decimals(samples)
    is_fine = (units <= 0.02 * np.minimum(np.ptp(samples, axis=1), 2 * size)) & (lengths >= _LEAST_SAMPLES)
    return np.asarray(np.maximum(max(tolerance, 1e-30), np.where(is_fine, 1.001 * units, 0)))


def _largest_differences(values: Floats, edges: Ints, left: Ints, right: Ints) -> Floats:
    """Return the largest difference, over all samples, between each pair of episodes of one length."""
    lengths = np.diff(edges)[left]
    starts = np.cumsum(lengths) - lengths
    rows = np.arange(lengths.sum()) + np.repeat(edges[left] - starts, lengths)
    differences = np.abs(values[rows] - values[rows + np.repeat(edges[right] - edges[left], lengths)])
    return np.asarray(np.maximum.reduceat(differences, starts))


def _closer_than_chance(gaps: Floats, spread: float, grain: float) -> Bools:
    """Mark the neighbours that are copies. Drives that differ only in, say, a start speed come close by chance.

    `spread` is the distance between any two episodes. Where neighbours are about that far apart, drives differ in many
    ways, and chance brings none close. This is a rule of thumb, not a test with a guarantee.
    """
    for limit in (1.0, 1e-2, 1e-4, 1e-9):
        is_close = gaps <= limit
        if not is_close.any() or is_close.all():
            return is_close
        others = gaps[~is_close]
        dimensions = 3 if np.median(others) > spread / 3 else 1
        expected = (np.minimum(1, max(gaps[is_close].max(), grain) / others) ** dimensions).sum()
        if gammainc(is_close.sum(), expected) < _CHANCE:  # Poisson's tail
            return is_close
    return np.zeros(len(gaps), bool)


def _told_apart(logs: Logs, originals: Ints, others: Sequence[Floats]) -> Bools:
    """For each seeming copy, tell whether it differs from its original in most of the unused columns `others`.

    Those must outnumber the used signals that move. Where none moves, their match shows nothing, and several columns
    that differ are enough. Clocks and counters differ in copies too, so a column counts only where it is no straight
    line in time. Nor does mere noise, such as a time per step, outweigh a used signal that moves.
    """
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    probes = _probes(logs.edges)
    own_rows, their_rows = probes[copies], probes[originals[copies]]
    progress = logs.times[own_rows] / np.maximum(logs.times[own_rows[:, -1:]], 1)
    moving = sum((np.diff(values[own_rows]) != 0).sum(axis=1) > 2 for values in logs.signals.values())
    differing = np.zeros(len(copies), int)
    matching = np.zeros(len(copies), int)
    for values in others:
        own, theirs = (_finite(values[rows]) for rows in (own_rows, their_rows))
        line = own[:, :1] + progress * (own[:, -1:] - own[:, :1])
        spread = np.ptp(own, axis=1)
        bends = np.abs(own - line).max(axis=1) > 0.05 * spread
        differs = np.abs(own - theirs).max(axis=1) > 0.02 * spread
        is_noise = np.abs(np.diff(own)).mean(axis=1) > _ROUGH * own.std(axis=1)
        differing += bends & differs & ~(is_noise & (moving > 0))
        matching += bends & ~differs
    several_will_do = (moving == 0) & (differing >= _SEVERAL)
    return np.asarray((differing > moving) & ((differing >= matching) | several_will_do))
