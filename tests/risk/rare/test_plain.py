import numpy as np
import pytest
from scipy.stats import binomtest

from stlrisk.risk.rare import plain
from stlrisk.risk.rare.sampler import Outcomes


def test_its_interval_is_clopper_and_pearsons():
    search = plain.search(0, 230, np.random.default_rng(0))
    points = next(search)
    failures = 0
    with pytest.raises(StopIteration) as end:
        while True:
            scores = points.seeds[:, 0] % 10 - 0.5
            failures += (scores < 0).sum()
            points = search.send(Outcomes(scores, scores[:, None]))
    lower, estimate, upper = end.value.value.interval(0.01)
    assert (lower, upper) == pytest.approx(binomtest(failures, 230).proportion_ci(0.99)) and estimate == failures / 230
