"""A search that cannot steer: it draws independent seeds, and counts the failures among them."""

import numpy as np

from .finding import Finding
from .sampler import FAILURES_KEPT, Asking, Population, Sampler

_MOST_IN_A_BATCH = 50  # an interruption loses one batch, and these episodes may be slow


def search(dimension: int, budget: int, rng: np.random.Generator) -> Asking[Finding]:
    """Score `budget` independent points. The finding's interval is then Clopper and Pearson's."""
    sampler = Sampler(dimension, rng)
    batches = []
    while sampler.spent < budget:
        batches.append((yield from sampler.plain(min(_MOST_IN_A_BATCH, budget - sampler.spent))))
    everything = Population.join(batches)
    return Finding(
        estimates=np.array([len(everything.failing) / budget]),
        spent=budget,
        plain=everything.scores,
        plain_from=0,
        closest=sampler.closest,
        failures=everything.take(everything.failing[:FAILURES_KEPT]),
        curve=np.column_stack([np.sort(everything.scores), np.arange(1, budget + 1) / budget]),
    )
