import re

import numpy as np
import pytest

from stlrisk import risk
from stlrisk.risk.stl.syntax import grammar
from stlrisk.sim.services.signals import FORMULA_WORDS, flatten_numbered, spelled


@pytest.mark.slow
def test_a_formula_can_use_any_name_once_it_is_spelled():
    words = {
        *re.findall(r"[A-Za-z_]+", grammar._GRAMMAR),
        *FORMULA_WORDS,
        "abs",
        "min",
        "pi",
        "return",
        "2nd",
        "a-b",
        "",
    }
    for name in map(spelled, words):
        assert risk.robustness(f"G({name} <= 3)", {name: np.array([1.0, 2.0])}, dt=1) == 1, name


def test_an_image_gives_no_signals_and_the_rest_of_a_dict_does():
    row = {}
    flatten_numbered(
        "obs", {"image": np.zeros((64, 64, 3), np.uint8), "pose": np.ones((1, 2)), "gear": np.int64(3)}, row
    )
    assert row == {"obs_pose_0": 1, "obs_pose_1": 1, "obs_gear": 3}
