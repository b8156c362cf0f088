"""A spec that cannot be certified as written says why."""

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize(
    ("formula", "has_margin"), [("G(hit == 0)", False), ("G(hit <= 0)", False), ("G(hit < 0.5)", True)]
)
def test_a_spec_with_no_margin_names_the_form_that_has_one(printed, no_report, formula, has_margin):
    log = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 3)), columns=["x", "y", "v"])
    log.assign(episode=log.index // 4, t=log.index % 4, hit=0).to_csv("log.csv", index=False)
    output = printed("score", "traces=log.csv", f"formula={formula}", "tracking=false")
    assert ("Certified safe: log" in output) == has_margin
    assert ("margin of zero" in output) != has_margin
