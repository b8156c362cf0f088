import pytest

from stlrisk.experiments.driving.backend import last_round_reversed


@pytest.mark.parametrize(("workers", "order"), [(1, "abcd"), (2, "abdc"), (3, "adcb"), (9, "dcba")])
def test_the_last_job_starts_first_in_the_last_round_and_none_is_lost(workers, order):
    assert "".join(last_round_reversed(list("abcd"), workers)) == order
