"""Every sample that a law with a few values can give, for exact coverage."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special


def every_sample(values, n):
    """(samples, n) indices into the values, each row rising."""
    return np.array(list(combinations_with_replacement(range(values), n)))


def chances(samples, laws):
    """(laws, samples) multinomial probabilities."""
    counts = np.stack([(samples == value).sum(axis=1) for value in range(laws.shape[1])], axis=1)
    orders = special.gammaln(samples.shape[1] + 1) - special.gammaln(counts + 1).sum(axis=1)
    return np.exp(orders + np.log(np.maximum(laws, 1e-300)) @ counts.T)
