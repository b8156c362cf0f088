import numba
import numpy as np
import pytest

from stlrisk.controllers.paper import perception, simd_kernel
from stlrisk.controllers.paper.builtin import SHIPPED
from stlrisk.controllers.paper.perception import Perception
from stlrisk.controllers.paper.state_dicts import PERCEPTION_SHAPES, read_weights

IMAGES = np.random.default_rng(0).integers(0, 256, (19, 16, 32, 3), np.uint8)


@pytest.fixture
def estimate():
    return Perception(read_weights((SHIPPED / "perception.pt").read_bytes(), PERCEPTION_SHAPES))


def test_the_fallback_equals_the_kernel_and_does_not_depend_on_the_batch(estimate, monkeypatch):
    fast = estimate(IMAGES)
    assert Perception.has_kernel and fast.std() > 0.01
    monkeypatch.setattr(Perception, "has_kernel", False)
    plain = estimate(IMAGES)
    assert plain.dtype == fast.dtype and plain == pytest.approx(fast, abs=1e-5)
    assert estimate(IMAGES[11:12]) == plain[11]


@pytest.mark.parametrize("count", [1, 7, 17])
def test_the_kernel_gives_an_image_the_same_estimate_wherever_it_is_in_a_batch(estimate, count):
    assert np.array_equal(estimate(IMAGES[-count:]), estimate(IMAGES)[-count:])


@pytest.mark.slow
def test_the_fallback_takes_over_when_the_kernel_cannot_be_built(estimate, monkeypatch):
    fast = estimate(IMAGES)
    monkeypatch.setattr(Perception, "has_kernel", True)  # so that it is put back
    monkeypatch.setattr(simd_kernel, "ir", None)
    for name in ("_unpack", "_apply", "_estimate"):  # compiled afresh, without the cache
        monkeypatch.setattr(perception, name, numba.njit(getattr(perception, name).py_func))
    with pytest.warns(UserWarning, match="fast kernel") as caught:
        results = [estimate(IMAGES), estimate(IMAGES)]
    assert len(caught) == 1
    assert results == [pytest.approx(fast, abs=1e-5)] * 2
