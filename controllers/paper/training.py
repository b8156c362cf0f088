"""Fits the four networks to the expert's drives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import spatial
from torch import Tensor, nn

from stlrisk.sim import SimError, Traces
from stlrisk.sim.loop.controller import STATES
from stlrisk.sim.scene.course import PREVIEW

from .barrier import CarModel, Constraint
from .expert import bearing
from .imitation import INPUTS
from .networks import BarrierNetwork, ImitationNetwork, PerceptionNetwork
from .recipe import IMAGE_EVERY, Recipe

IMITATION_BATCH = 512
_MIRROR = torch.tensor([-1.0, -1.0, 1.0, 1.0, -1.0, -1.0])  # swaps left and right in the five states and u
_LEAST_SLOPE = 0.5  # the least rise of h with heading, per radian of bearing to the target
_UNSAFE_GAP = 0.15  # how far an unsafe state lies from all expert data, in standard deviations of c_e and theta_e


@dataclass(frozen=True)
class Trained:
    name: str
    network: nn.Module
    curve: list[tuple[int, float]]  # (step, training loss)
    held_out: dict[str, float]


def train_networks(drives: Traces, camera_drives: Traces, recipe: Recipe, seed: int, kmh: float) -> Iterator[Trained]:
    """Train and yield each network in turn. Whole drives are held out, since neighbouring samples are alike.

    The drives' `u` must be bicycle angles, and `kmh` is their target speed.
    """
    fit, test = (examples(drives, rows) for rows in _split(~drives.crashed, recipe.held_out))
    fit = with_mirror_images(fit)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        for name in INPUTS:
            yield _imitation(name, fit, test, recipe)
        yield _barrier(fit, test, recipe, kmh)
        yield _perception(camera_drives, recipe)


def examples(drives: Traces, chosen: np.ndarray) -> Tensor:
    """Make a row of the five states and the command u for each sample that the mask `chosen` marks."""
    table = np.stack([drives.signals[name] for name in (*STATES, "u")], axis=-1)
    return torch.from_numpy(table[chosen]).float()


def with_mirror_images(rows: Tensor) -> Tensor:
    """Add each row's mirror image, which teaches right turns. The expert is symmetric, so it would drive so too."""
    return torch.cat([rows, rows * _MIRROR])


def _split(usable: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Divide a mask of samples into those to train on and those of the first `share` of the drives, held out."""
    held = (np.arange(len(usable)) < max(1, round(share * len(usable))))[:, None]
    if min((usable & held).sum(), (usable & ~held).sum()) < 2:
        raise SimError("the expert's drives are too short to train on; lengthen scenario.duration or ease the scenario")
    return usable & ~held, usable & held


def _optimise(
    network: nn.Module, loss: Callable[[Tensor], Tensor], rows: int, batch: int, steps: int, recipe: Recipe
) -> list[tuple[int, float]]:
    optimiser = torch.optim.AdamW(network.parameters(), recipe.learning_rate, weight_decay=recipe.weight_decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    curve = []
    recent = []
    for step in range(1, steps + 1):
        value = loss(torch.randint(rows, (batch,)))
        if not value.isfinite():
            raise SimError(f"training diverged at step {step}; lower training.learning_rate")
        optimiser.zero_grad()
        value.backward()
        optimiser.step()
        schedule.step()
        recent.append(value.item())
        if step % max(1, steps // 50) == 0:
            curve.append((step, float(np.mean(recent))))
            recent.clear()
    network.requires_grad_(False)
    return curve


def _imitation(name: str, fit: Tensor, test: Tensor, recipe: Recipe) -> Trained:
    inputs = [STATES.index(state) for state in INPUTS[name]]
    network = ImitationNetwork(len(inputs))
    network.scale.fit(fit[:, inputs])

    def error(rows: Tensor) -> Tensor:
        return nn.functional.mse_loss(network(rows[:, inputs]), rows[:, -1])

    curve = _optimise(network, lambda rows: error(fit[rows]), len(fit), IMITATION_BATCH, recipe.imitation_steps, recipe)
    return Trained(name, network, curve, {"rmse": error(test).sqrt().item()})


def _sample_states(safe: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Draw states with the expert's speeds and wider errors. Return all, and the unsafe: those far from `safe`."""
    scale = safe[:, :2].std(dim=0).clamp(min=0.05)
    reach = safe[:, :2].abs().amax(dim=0) + 2 * scale
    states = safe[torch.randint(len(safe), (count,)), :4]
    states[:, :2] = (2 * torch.rand(count, 2) - 1) * reach
    distance = spatial.KDTree((safe[:, :2] / scale).numpy()).query((states[:, :2] / scale).numpy())[0]
    return states, states[torch.from_numpy(distance > _UNSAFE_GAP)]


def _barrier(fit: Tensor, test: Tensor, recipe: Recipe, kmh: float) -> Trained:
    """Fit the barrier h to four conditions.

    Three are the authors': h is positive on the expert's states, negative on unsafe ones, and the expert's steering
    meets the barrier condition q >= 0. The fourth is that h rises as the car turns towards the expert's target.
    Steering has no effect on h along its ridge in theta_e. The expert's data do not say where that ridge lies once the
    car is off the path, and where it does not lead back to the path the filter chatters and the car leaves the road.
    """
    network = BarrierNetwork(recipe.delta_f, recipe.delta_g)
    model = CarModel(recipe.delta_f, recipe.delta_g, kmh)
    network.scale.fit(fit[:, :4])
    (around, unsafe) = _sample_states(fit, 50_000)
    (_, unseen) = _sample_states(fit, 5_000)

    aim = torch.from_numpy(bearing(around[:, 0].numpy(), around[:, 1].numpy(), np.array([[PREVIEW, 0.0]]))).float()

    def q_at_expert(pairs: Tensor, h: Tensor, gradient: Tensor) -> Tensor:
        constraint = Constraint.of(h, gradient.T, pairs.T[:5], pairs[:, 1].sin(), model)
        q: Tensor = constraint.at(pairs[:, 5].tan())
        return q

    def loss(rows: Tensor) -> Tensor:
        outside, nearby = (torch.randint(len(pool), (len(rows),)) for pool in (unsafe, around))
        h, gradient = network(torch.cat([fit[rows, :4], unsafe[outside], around[nearby]]))
        (h_safe, h_unsafe, _) = h.chunk(3)
        (gradient_safe, _, gradient_around) = gradient.chunk(3)
        shortfalls = [
            recipe.gamma_safe - h_safe,
            recipe.gamma_unsafe + h_unsafe,
            recipe.gamma_dyn - q_at_expert(fit[rows], h_safe, gradient_safe),
            _LEAST_SLOPE * aim[nearby].abs() - aim[nearby].sign() * gradient_around[:, 1],
        ]
        total: Tensor = torch.stack(shortfalls).relu().mean(dim=1).sum()
        return total + recipe.gradient_penalty * torch.sum(gradient**2, dim=1).mean()

    curve = _optimise(network, loss, len(fit), 512, recipe.barrier_steps, recipe)
    wrong = {
        "safe_error_rate": network(test[:, :4])[0] < 0,
        "unsafe_error_rate": network(unseen)[0] >= 0,
        "dynamics_error_rate": q_at_expert(test, *network(test[:, :4])) < 0,
    }
    return Trained("barrier", network, curve, {name: flags.float().mean().item() for name, flags in wrong.items()})


def _perception(drives: Traces, recipe: Recipe) -> Trained:
    assert drives.images is not None
    c_e = drives.signals["c_e"][:, ::IMAGE_EVERY]
    (images, truth), (test_images, test_truth) = (
        (torch.from_numpy(drives.images[rows]), torch.from_numpy(c_e[rows]).float())
        for rows in _split(~drives.crashed[:, ::IMAGE_EVERY], recipe.held_out)
    )
    network = PerceptionNetwork()

    def loss(rows: Tensor) -> Tensor:
        plain, mirrored = rows.chunk(2)
        estimate = network(torch.cat([images[plain], images[mirrored].flip(2)]))
        return nn.functional.mse_loss(estimate, torch.cat([truth[plain], -truth[mirrored]]))

    curve = _optimise(network, loss, len(images), 128, recipe.perception_steps, recipe)
    errors = (network(test_images) - test_truth).abs()
    held_out = {"rmse": errors.square().mean().sqrt().item(), "error_q95": errors.quantile(0.95).item()}
    return Trained("perception", network, curve, held_out)
