import numpy as np
from scipy import stats

from stlrisk.sim.own.episodes import requests_for
from stlrisk.sim.simulator import SeededEpisodes, SteeredEpisodes


def test_a_seed_follows_from_the_runs_seed_and_the_episode_alone():
    requests = requests_for(SeededEpisodes(range(50), 7), None)
    assert requests_for(SeededEpisodes([31], 7), None) == [requests[31]]
    assert all(type(request.seed) is int and 0 <= request.seed < 2**31 for request in requests)
    assert {each.seed for each in requests}.isdisjoint(
        each.seed for each in requests_for(SeededEpisodes(range(50), 8), None)
    )


def test_seeds_from_a_range_are_uniform_and_independent():
    pairs = np.random.default_rng(0).integers(2**53, size=(2000, 2))
    for episodes in (SeededEpisodes(range(2000), 0), SteeredEpisodes(range(2000), 0, np.empty((2000, 0)), pairs)):
        seeds = np.array([request.seed for request in requests_for(episodes, (10, 13))]) - 10
        assert stats.chisquare(np.bincount(4 * seeds[::2] + seeds[1::2], minlength=16)).pvalue > 0.01
