"""The margins to a crash, against the crashes that the simulation itself declares."""

import numpy as np
import pytest

from stlrisk.experiments import load_scenario
from stlrisk.sim import simulate
from stlrisk.sim.loop.crashes import crash_margins


@pytest.mark.parametrize(
    ("steering", "off_road", "way"),
    [
        (0.02, 3.5, "off the road to the right"),
        (-0.02, 3.5, "off the road to the left"),
        (1.0, 12, "the wrong way, turning right"),
        (-1.0, 12, "the wrong way, turning left"),
    ],
)
def test_a_margin_is_below_zero_just_when_the_car_crashed(steering, off_road, way):
    crashed = []
    for duration in (0.5, 3, 5, 12):
        scenario = load_scenario(f"scenario.duration={duration}", f"scenario.off_road={off_road}")
        traces = simulate(lambda obs: steering, scenario, episodes=30)
        margins = crash_margins(traces, scenario.dt, scenario.off_road)
        np.testing.assert_array_equal(np.min(list(margins.values()), axis=0) < 0, traces.crashed[:, -1])
        crashed.append(traces.crashed[:, -1].mean())
    assert crashed[0] == 0 and (margins[way] < 0).any()
