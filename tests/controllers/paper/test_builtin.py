import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from commands import QUICK, mlflow_runs
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from stlrisk.controllers.paper import layers
from stlrisk.controllers.paper.barrier import BarrierController, Constraint
from stlrisk.controllers.paper.builtin import NETWORKS
from stlrisk.controllers.paper.expert import Expert
from stlrisk.controllers.paper.imitation import INPUTS, Imitation
from stlrisk.controllers.paper.networks import BarrierNetwork, ImitationNetwork, PerceptionNetwork, weights_of
from stlrisk.controllers.paper.perception import Perception
from stlrisk.controllers.user.probe import observations
from stlrisk.experiments import load_controller, load_scenario, run, train
from stlrisk.risk import satisfies
from stlrisk.sim import Observation, simulate
from stlrisk.sim.loop.controller import STATES

eighths = st.integers(-24, 24).map(lambda n: n / 8)


@given(eighths, eighths, eighths.map(abs))
def test_the_closed_form_filter_equals_a_linear_programme(a, b, c):
    # Over (w, s) with s >= |w|: minimise s subject to a + b w - c s >= 0.
    solved = linprog([0, 1], A_ub=[[-b, c], [1, -1], [-1, -1]], b_ub=[a, 0, 0], bounds=[(None, None)] * 2)
    ours = Constraint(*np.array([[a], [b], [c]])).least_steering()[0]
    assert ours == pytest.approx(solved.x[0] if solved.success else 0, abs=1e-9)


def test_driving_equals_the_torch_networks_and_the_barrier_equals_its_definition():
    torch.manual_seed(0)
    obs = observations((16, 32))[0]
    states = torch.tensor(np.column_stack([getattr(obs, name) for name in STATES])).float()
    imitation, barrier, perception = ImitationNetwork(5), BarrierNetwork(0.1, 0.2), PerceptionNetwork()
    imitation.scale.fit(states)
    barrier.scale.fit(states[:, :4])
    angles = Imitation(weights_of(imitation), INPUTS["il_full"])(obs)
    assert angles == pytest.approx(imitation(states).tolist(), abs=1e-5)
    images = np.random.default_rng(0).integers(0, 256, (19, 16, 32, 3), np.uint8)
    estimate = Perception(weights_of(perception))
    assert estimate(images) == pytest.approx(perception(torch.tensor(images)).tolist(), abs=1e-5)
    assert estimate(images[11:12]) == estimate(images)[11]

    x, w = states[:, :4].clone().requires_grad_(), -0.3
    h, by_hand = barrier(x)
    gradient = torch.autograd.grad(h.sum(), x)[0]
    torch.testing.assert_close(by_hand, gradient)
    _, theta_e, v, d, turn = states.T
    rates = [v * theta_e.sin(), v / 2.51 * w - turn, -1.0954 * v - 0.007 * v**2 - 0.1521 * d + 3.7387, 3.6 * v - 20]
    q = (gradient * torch.stack(rates, 1)).sum(1) + h - gradient.norm(dim=1) * (0.1 + 0.05 + 0.2 * abs(w))
    constraint = BarrierController(weights_of(barrier), 0.05).constraint(layers.stack_states(obs, STATES))
    assert constraint.at(w) == pytest.approx(q.tolist(), abs=1e-4)


def test_the_fast_tanh():
    x = np.linspace(-30, 30, 10_001, dtype=np.float32)[None]
    expected = np.tanh(x.astype(float))
    slope = layers.tanh_in_place(x)
    assert np.abs(x - expected).max() < 1e-6 and np.abs(slope - (1 - expected**2)).max() < 2e-6


def test_the_expert_is_carlas_pid():
    expert, errors = Expert(), [math.atan2(-c_e, 5) for c_e in (0.5, 0.6)]
    zero = np.zeros(1)
    first, second = (
        expert(Observation(zero + c, zero, zero, zero, zero, np.array([[6.26, 0]]), 0, 0.05)) for c in (0.5, 0.6)
    )
    assert first[0] == pytest.approx(0.22 * errors[0] * math.radians(70))
    pid = 0.22 * errors[1] + 0.03 * (errors[1] - errors[0]) / 0.05 + 0.04 * 0.05 * sum(errors)
    assert second[0] == pytest.approx(pid * math.radians(70))


@pytest.mark.parametrize(("name", "least"), [("il_full", 0.95), ("cbf_full", 0.85)])
def test_the_shipped_weights_keep_the_lane(name, least):
    traces = simulate(load_controller(name), load_scenario(), 300, seed=3)
    assert satisfies("G(abs(c_e) <= 2.25)", traces.signals, 0.05).mean() >= least


@pytest.mark.parametrize("name", NETWORKS)
def test_an_episode_is_the_same_in_any_batch(name):
    controller, scenario = load_controller(name), load_scenario("scenario.duration=4")
    together, few, alone = (simulate(controller, scenario, e).signals["u"] for e in (37, range(30, 37), [36]))
    assert (together[30:] == few).all() and (together[36] == alone).all()


def test_cbf_partial_sees_c_e_only_through_the_image():
    controller, scenario = load_controller("cbf_partial"), load_scenario("scenario.duration=6")

    def changed(**fields):
        def steer(obs):
            return controller(replace(obs, **{name: change(obs) for name, change in fields.items()}))

        steer.camera = controller.camera
        return simulate(steer, scenario, 5).signals["u"]

    assert (changed(c_e=lambda obs: obs.c_e * np.nan, ahead=lambda obs: None) == changed()).all()
    assert np.abs(changed(image=lambda obs: obs.image[:, :, ::-1].copy()) - changed()).max() > 0.05


@pytest.mark.slow
def test_training_is_seeded_learns_and_is_logged(here, no_report, refused):
    small = ["training.drives=10", "training.camera_drives=4", "training.imitation_steps=300"]
    small += ["training.barrier_steps=20", "training.perception_steps=20"]
    for out, seed in (("a", 0), ("b", 0), ("c", 1)):
        train(*small, f"out={out}", f"seed={seed}", f"tracking={out == 'a'}")
    for network in ("il_full", "il_partial", "barrier", "perception"):
        a, b, c = ((here / out / f"{network}.pt").read_bytes() for out in "abc")
        assert a == b != c
    client, (logged,) = mlflow_runs()
    curve = [point.value for point in client.get_metric_history(logged.info.run_id, "il_full/loss")]
    card = json.loads((here / "a/training.json").read_text())
    assert curve[-1] < curve[0] / 10 and card["simulator"] == "stub"
    assert logged.data.metrics["il_full/held_out/rmse"] == card["held_out"]["il_full"]["rmse"]
    run("weights=a", "episodes=2", "scenario.duration=1", "out=r", *QUICK)
    assert "weights or code" in refused("run", "weights=c", "episodes=2", "scenario.duration=1", "out=r", *QUICK)
