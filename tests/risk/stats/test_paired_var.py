from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import chances, every_sample
from scipy import stats

from stlrisk.risk import Distribution, Looks, compare
from stlrisk.risk.stats.paired_var import largest_p_value


def wins(a, b, beta=0.85, delta=0.01, paired=True):
    return compare({"a": a, "b": b}, "var", beta=beta, delta=delta, paired=paired).wins


@given(st.lists(st.tuples(*[st.integers(0, 6)] * 2), min_size=1, max_size=25), st.integers(0, 12), st.integers(0, 6))
def test_the_p_value_is_the_largest_of_mcnemars_over_the_range(pairs, start, length):
    a, b = np.array(pairs, float).T

    def mcnemar(t):
        for_a, for_b = np.sum((a < t) & ~(b <= t)), np.sum(~(a < t) & (b <= t))
        return stats.binom.sf(for_a - 1, for_a + for_b, 0.5)

    expected = max(mcnemar(t / 4) for t in range(2 * start, 2 * (start + length) + 1))
    assert largest_p_value(a, b, start / 2, (start + length) / 2) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("values", "n", "beta", "delta"), [(2, 22, 0.5, 0.4), (2, 26, 0.7, 0.2), (3, 7, 0.5, 0.5)])
def test_the_exact_chance_of_a_false_win(values, n, beta, delta):
    """Over joint laws of all kinds, most with equal VaRs, and a third with a VaR on the edge of an atom."""
    cells = np.array(list(product(range(values), repeat=2)), float)
    samples = every_sample(len(cells), n)
    found = [wins(*cells[sample].T, beta, delta) for sample in samples]
    a_wins, b_wins = (np.array([pair in each for each in found]) for pair in (("a", "b"), ("b", "a")))
    laws = np.random.default_rng(0).dirichlet(np.full(len(cells), 0.4), 900)
    lowest = cells[:, 0] == 0
    laws[:300, lowest] *= (beta - 1e-9) / laws[:300, lowest].sum(axis=1, keepdims=True)
    laws[:300, ~lowest] *= (1 - beta + 1e-9) / laws[:300, ~lowest].sum(axis=1, keepdims=True)
    var_a, var_b = (np.array([[Distribution.of(side, law).var(beta)] for law in laws]) for side in cells.T)
    is_false = (a_wins & (var_a >= var_b)) | (b_wins & (var_b >= var_a))
    assert a_wins.any() and (var_a == var_b).mean() > 0.3
    assert (chances(samples, laws) * is_false).sum(axis=1).max() <= delta


RIVALS = {
    "the same law, closely paired": lambda rng, z: 0.95 * z + np.sqrt(1 - 0.95**2) * rng.normal(size=z.shape),
    "worse in every episode but at the VaR": lambda rng, z: z + 0.5 * np.abs(z - stats.norm.ppf(0.85)),
    "far worse below the VaR": lambda rng, z: np.maximum(z, stats.norm.ppf(0.85)),
    "far worse above the VaR": lambda rng, z: np.where(z > stats.norm.ppf(0.85), np.inf, z),
    "reversed": lambda rng, z: -z,
}


@pytest.mark.parametrize("rival", RIVALS)
def test_equal_vars_are_rarely_separated_at_any_look(rival):
    rng = np.random.default_rng(0)
    looks, trials = Looks.for_var(0.85, 0.2, cap=400), 120
    a = rng.normal(size=(trials, 400))
    pairs = zip(a, RIVALS[rival](rng, a), strict=True)
    false = sum(any(wins(x[:n], y[:n], delta=looks.delta_at) for n in looks.sizes(400)) for x, y in pairs)
    assert false <= 0.2 * trials


def test_a_controller_never_beats_its_copy():
    z = np.random.default_rng(0).integers(0, 5, 1000)
    assert not wins(z, z) and not wins(np.zeros(1000), np.zeros(1000)) and not wins(*np.full((2, 1000), np.inf))


def test_a_lead_in_most_episodes_is_no_win_against_a_worse_tail():
    z = np.random.default_rng(0).random(2000)
    assert wins(np.where(z < 0.7, z - 1, z + 1), z) == {("b", "a")}


def test_the_pairing_needs_far_fewer_episodes_for_a_close_pair():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(50, 500))
    b = a + 0.25 + 0.1 * rng.normal(size=a.shape)
    paired, unpaired = (sum(("a", "b") in wins(x, y, paired=p) for x, y in zip(a, b, strict=True)) for p in (1, 0))
    assert paired >= 45 and unpaired <= 5


def test_systems_far_apart_are_told_apart_as_early_as_without_the_pairing():
    for n in range(30, 60):
        z = np.linspace(0, 1, n)
        assert wins(z, z + 2) == wins(z, z + 2, paired=False)
    assert wins(z, z + 2) == {("a", "b")}


def test_samples_of_different_lengths_are_paired_from_the_start():
    z = np.random.default_rng(0).normal(size=2000)
    assert wins(z, z[:700] + 0.15) == {("a", "b")}
