"""Code for one car must drive exactly as its vectorised form does."""

import math
from contextlib import closing

import numpy as np
import pytest
from commands import written

from stlrisk.controllers.candidates import try_out
from stlrisk.experiments import load_controller
from stlrisk.experiments.planning.car.controllers import find_controllers
from stlrisk.sim import ControllerError, Course, Scenario, simulate
from stlrisk.sim.scene.draws import EVALUATION, draw
from stlrisk.sim.simulator import Workplace
from stlrisk.sim.stub.cars import StubVehicles

SCENARIO = Scenario(Course.from_segments([(99, 0.02)]), duration=3)


def commands(controller, episodes=4):
    return simulate(controller, SCENARIO, episodes).signals["u"]


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("episodes", [1, 4])
def test_a_function(cases, episodes):
    expected = commands(lambda obs: np.clip(-obs.theta_e - np.arctan2(0.5 * obs.c_e, obs.v), -0.6, 0.6), episodes)
    assert_same(commands(load_controller("controllers/laws.py:scalar"), episodes), expected)


def integrating(tanh):
    class Integrating:
        total = 0.0

        def __call__(self, obs):
            self.total = self.total + obs.c_e * obs.dt
            error = obs.theta_e
            error *= 0.8
            return -error - 0.1 * (tanh(self.total) if obs.t > 2 else self.total)

    return Integrating


def test_a_class_whose_state_has_moved_when_it_first_needs_a_number():
    assert_same(commands(integrating(math.tanh)), commands(integrating(np.tanh)))


def test_a_crashed_car_is_not_asked():
    def steer(obs):
        return 0.5 + 0 * math.sqrt(3.5 - abs(obs.c_e))

    assert simulate(steer, Scenario(SCENARIO.course, duration=10), 4).crashed[:, -1].all()


class Summing:
    total = 0.0

    def __call__(self, obs):
        self.total += math.tanh(obs.c_e)
        return self.total


class Aliasing:
    last = 0.0

    def __call__(self, obs):
        angle = self.last
        angle += 0.001 * obs.v
        change, self.last = angle - self.last, angle
        return math.tanh(change) if obs.t > 2 else change


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (lambda obs: math.sin(obs.c_e) + obs.speed, "no attribute 'speed'"),
        (lambda obs: obs.c_e[:, None] * math.sin(obs.v), "IndexError.*Given arrays: TypeError"),
        (lambda obs: obs.c_e + obs.ahead[0], "could not be broadcast"),
        (Summing(), "give its class"),
        (Aliasing, "steers otherwise.*scalar = True"),
    ],
)
def test_errors_and_double_readings_are_not_masked(controller, message):
    with pytest.raises(ControllerError, match=message):
        commands(controller)


RANDOM = """
import math, numpy as np
def law(obs, tanh):
    draw = np.random.normal(0, 0.05) * (obs.t > 0)
    return draw + 0.1 * obs.steer + 0.05 * (tanh(obs.path([5])[..., 0, 1]) if obs.t > 2 else obs.curvature)
def one(obs):
    return law(obs, math.tanh)
def many(obs):
    return law(obs, np.tanh)
def divides(obs):
    return obs.theta_t_dot / obs.v
"""


def examined(site, name):
    return try_out(*find_controllers([f"{written(RANDOM)}:{name}"], None), site, 60)


@pytest.mark.slow
def test_in_its_own_process_a_failed_call_costs_no_draw_and_rechecks_agree(here):
    draws = draw(SCENARIO, 0, EVALUATION, range(3))
    with closing(Workplace()) as site:
        mine = examined(site, "one")
        one = mine.drive_stub(site, SCENARIO, draws, True)
        many = examined(site, "many").drive_stub(site, SCENARIO, draws, False)
        stepped = mine.drive_on(site, StubVehicles(), SCENARIO, draws.rows(slice(1)))  # as on CARLA
    assert_same(one.traces.signals["u"], many.traces.signals["u"])
    assert_same(stepped.traces.signals["u"], many.traces.signals["u"][:1])
    assert one.withheld is None and stepped.withheld is None


@pytest.mark.slow
def test_the_trial_catches_a_division_by_the_speed(here):
    with closing(Workplace()) as site, pytest.raises(ControllerError, match=r"at rest.*obs\.curvature"):
        examined(site, "divides")
