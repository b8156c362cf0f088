import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from stlrisk.controllers.paper.expert import Expert
from stlrisk.sim import ControllerError, Course, Disturbances, Initial, Noise, Scenario, SimError, simulate
from stlrisk.sim.errors import SimulatorFailure
from stlrisk.sim.loop.crashes import with_wrong_way_crashes
from stlrisk.sim.loop.episode import Episode
from stlrisk.sim.scene.draws import EVALUATION, TRAINING, draw
from stlrisk.sim.scene.mount import Mount
from stlrisk.sim.stub import camera
from stlrisk.sim.stub.cars import StubVehicles

STRAIGHT = Scenario(Course.from_segments([(300, 0)]), duration=5)
CALM = replace(STRAIGHT, initial=Initial((0, 0), (0, 0)), noise=Noise(0), off_road=99)


def applied_steering(traces):
    """The wheel angle at each step from the second on, read back from the path."""
    s = {name: values[0] for name, values in traces.signals.items()}
    return np.arctan(2.51 * np.diff(s["theta_e"]) / np.hypot(np.diff(s["x"]), np.diff(s["y"])))


def test_the_stub_solves_the_identified_model():
    def model(_, state):
        v, d, _, theta_e = state
        return (
            -1.0954 * v - 0.007 * v**2 - 0.1521 * d + 3.7387,
            3.6 * v - 20,
            v * math.sin(theta_e),
            v / 2.51 * math.tan(0.05),
        )

    traces = simulate(lambda obs: 0.05, replace(CALM, duration=12), 1)
    exact = integrate.solve_ivp(model, (0, 12), [0, 0, 0, 0], t_eval=traces.t, rtol=1e-10, atol=1e-10).y
    for name, values in zip(("v", "d", "c_e", "theta_e"), exact, strict=True):
        np.testing.assert_allclose(traces.signals[name][0], values, atol=1e-5)


def test_starts_and_noise_have_their_distributions():
    scenario = replace(STRAIGHT, noise=Noise(0.05, 0.1))
    draws = draw(scenario, 0, EVALUATION, range(1500))
    start, steering = draws.start_errors(scenario), draws.steering_noise(scenario)
    assert stats.kstest(start[0], stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert stats.kstest(start[1], stats.uniform(-0.4, 0.8).cdf).pvalue > 1e-3
    assert np.abs(steering).max() == 0.1
    assert np.mean(np.abs(steering) == 0.1) == pytest.approx(Noise(0.05, 0.1).clipped_share, abs=0.004)


def test_noise_keeps_its_period_whatever_the_step():
    scenarios = [replace(STRAIGHT, dt=dt) for dt in (0.1, 0.02)]
    coarse, fine = (draw(each, 0, EVALUATION, [4]).steering_noise(each)[:, 0] for each in scenarios)
    assert (np.repeat(coarse, 5)[: len(fine)] == fine).all() and len(set(coarse)) > 45


def test_an_episode_depends_on_its_seed_stream_and_number_alone():
    def c_e(episodes, seed=0, stream=EVALUATION):
        return simulate(Expert, STRAIGHT, episodes, seed, stream=stream).signals["c_e"][-1]

    assert (c_e(8) == c_e([7])).all()
    assert len({c_e([7])[0], c_e([6])[0], c_e([7], seed=1)[0], c_e([7], stream=TRAINING)[0]}) == 4


def test_a_crash_holds_its_last_state():
    traces = simulate(lambda obs: np.where(np.abs(obs.c_e) > 3.5, np.nan, 0.0), STRAIGHT, 40)
    assert 0 < traces.crashed[:, -1].sum() < 40
    assert (traces.crashed == (np.abs(traces.signals["c_e"]) > 3.5)).all()
    for row in np.flatnonzero(traces.crashed[:, -1]):
        assert all(np.ptp(values[row][traces.crashed[row]]) == 0 for values in traces.signals.values())


def test_a_start_off_the_road_is_a_crash():
    assert simulate(Expert, replace(STRAIGHT, initial=Initial((4, 5))), 2).crashed.all()


def test_disturbances():
    def wheels(**settings):
        return applied_steering(simulate(lambda obs: 0.02, replace(CALM, disturbances=Disturbances(**settings)), 1))

    t = np.arange(1, 101) * 0.05
    assert wheels(steering_bias=-0.05) == pytest.approx(-0.03, abs=1e-6)
    assert wheels(control_delay=0.2) == pytest.approx(0.02 * (t > 0.21), abs=1e-6)
    assert wheels(steering_lag=0.5) == pytest.approx(0.02 * (1 - np.exp(-t / 0.5)), abs=1e-6)


def test_sensor_noise_reaches_the_controller_and_not_the_log():
    seen = []
    noisy = replace(CALM, disturbances=Disturbances(cross_track_noise=0.3, heading_noise=0.1))
    traces = simulate(lambda obs: seen.append((obs.c_e, obs.theta_e)) or 0.0, noisy, 50)
    assert np.std(seen, axis=(0, 2)) == pytest.approx([0.3, 0.1], rel=0.05) and not traces.signals["c_e"].any()


def test_a_controller_cannot_alter_the_log():
    def vandal(obs):
        obs.c_e[:], obs.v[:] = 0, 0
        return 0.0

    honest, altered = (simulate(c, STRAIGHT, 3).signals["c_e"] for c in (lambda obs: 0.0, vandal))
    assert (honest == altered).all()


def test_nan_names_the_controller_episode_and_time():
    with pytest.raises(ControllerError, match=r"'mine' returned NaN in episode 12 at t = 1\.5 s"):
        simulate(lambda obs: [0, 0, np.nan if obs.t >= 1.5 else 0], STRAIGHT, [10, 11, 12], name="mine")


@pytest.mark.parametrize(("c_e", "theta_e"), [(0, 0), (1, 0), (-0.5, 0.2)])
@pytest.mark.parametrize("mount", [Mount(), Mount(forward=0.5, right=-0.6, height=2.5, pitch=-8, field_of_view=70)])
def test_the_camera_shows_the_edge_line_where_a_pinhole_would(c_e, theta_e, mount):
    dashcam = camera.Dashcam(STRAIGHT.course, (200, 400), np.arange(6), mount)
    images = dashcam.capture(np.tile([0.0, c_e, theta_e], (6, 1)))
    forward = 12 * math.cos(theta_e) + (3.5 - c_e) * math.sin(theta_e) - mount.forward
    right, down = (3.5 - c_e) * math.cos(theta_e) - 12 * math.sin(theta_e) - mount.right, math.radians(-mount.pitch)
    scale = (
        200
        / math.tan(math.radians(mount.field_of_view / 2))
        / (forward * math.cos(down) + mount.height * math.sin(down))
    )
    row, column = (
        int(100 + scale * (mount.height * math.cos(down) - forward * math.sin(down))),
        int(200 + scale * right),
    )
    assert abs(images[:, row, column - 15 : column + 16].mean(axis=(0, 2)).argmax() - 15) <= 2
    assert np.ptp(images.mean(axis=(1, 2, 3))) > 10 and np.ptp(images[:, 0, :, 0].std(axis=1)) > 2


def stepped(episode, draws, law):
    obs = episode.reset(draws)
    while not episode.done:
        obs = episode.step(law(obs))
    return episode.finish()


def test_an_episode_can_be_stepped_by_hand_and_reset():
    def law(obs):
        return -0.1 * obs.c_e - obs.theta_e

    episode = Episode(STRAIGHT, StubVehicles())
    for numbers in ([3, 4], [9]):
        by_hand = stepped(episode, draw(STRAIGHT, 0, EVALUATION, numbers), law)
        np.testing.assert_equal(by_hand.signals, simulate(law, STRAIGHT, numbers).signals)
    with pytest.raises(SimError, match="call reset"):
        episode.step(np.zeros(1))


def test_a_caller_can_supply_the_draws():
    scenario = replace(STRAIGHT, duration=2, noise=Noise(0.01))
    drawn = draw(scenario, 0, EVALUATION, [0])
    chosen = replace(drawn, start=np.array([[0.75, 0.5]]), steering=np.full_like(drawn.steering, 2))
    episode = Episode(scenario, StubVehicles())
    traces = stepped(episode, chosen, lambda obs: np.zeros(1))
    assert traces.signals["c_e"][0, 0] == 0.5 and applied_steering(traces) == pytest.approx(0.02, abs=1e-6)
    with pytest.raises(SimError, match=r"draws.steering must be .* \[1, 21\]"):
        episode.reset(replace(chosen, steering=np.zeros((1, 5))))


@pytest.mark.parametrize(("angle", "stands"), [(0.2, True), (0.0, False)])
def test_a_failure_after_the_end_loses_only_an_episode_that_had_not_crashed(angle, stands):
    class Dying(StubVehicles):
        def finish(self):
            raise SimulatorFailure("gone")

    with nullcontext() if stands else pytest.raises(SimulatorFailure):
        assert simulate(lambda obs: angle, replace(CALM, off_road=3.5), 1, vehicles=Dying()).crashed[0, -1]


def left_positive(obs):
    return obs.theta_e + np.arctan2(0.5 * (obs.c_e + 2.51 * np.sin(obs.theta_e)), obs.v)


@pytest.mark.parametrize("law", [left_positive, lambda obs: 1.2], ids=["turns round", "spins"])
def test_going_the_wrong_way_is_a_crash(law):
    traces = simulate(law, STRAIGHT, 50)
    assert traces.crashed[:, -1].all() and traces.signals["x"].min() > -5
    assert (np.abs(traces.signals["c_e"][:, -1]) < 3.5).any()


def test_the_wrong_way_rule_gives_the_same_on_stored_traces():
    narrow = replace(STRAIGHT, initial=Initial((-0.2, 0.2)))
    unchecked = simulate(lambda obs: 1.2, replace(narrow, off_road=999), 20)
    mended, driven = with_wrong_way_crashes(unchecked, 0.05, 3.5), simulate(lambda obs: 1.2, narrow, 20)
    assert not unchecked.crashed.any() and driven.crashed.any()
    np.testing.assert_equal(vars(mended), vars(driven))


def test_a_command_for_one_car_serves_all_and_one_for_too_few_is_refused():
    scenario = Scenario(Course.from_segments([(100, 0)]), duration=1)
    episode = Episode(scenario, StubVehicles())
    episode.reset(draw(scenario, 0, 0, range(3)))
    assert episode.step(np.array([0.25])).steer.tolist() == [0.25] * 3
    with pytest.raises(ValueError, match="broadcast"):
        episode.step(np.zeros(2))
