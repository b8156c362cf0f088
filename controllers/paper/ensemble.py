"""Trains one imitation network for each of many seeds, side by side, which is several times faster than in turn."""

from collections.abc import Sequence

import numpy as np
import torch

from stlrisk.sim import Traces
from stlrisk.sim.loop.controller import STATES

from .imitation import INPUTS, Imitation
from .networks import ImitationNetwork, weights_of
from .recipe import Recipe
from .training import IMITATION_BATCH, examples, with_mirror_images


def train_imitations(name: str, drives: Sequence[Traces], seeds: Sequence[int], recipe: Recipe) -> list[Imitation]:
    """Train one controller for each seed, with the network and optimiser of `stlrisk train`.

    Each seed has its own drives, initial weights and batches.
    """
    inputs = [STATES.index(state) for state in INPUTS[name]]
    networks, tables, batches = [], [], []
    for own, seed in zip(drives, seeds, strict=True):
        table = with_mirror_images(examples(own, ~own.crashed))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            network = ImitationNetwork(len(inputs))
        network.scale.fit(table[:, inputs])
        networks.append(network)
        tables.append(torch.column_stack([network.scale(table[:, inputs]), table[:, -1]]).numpy())
        batches.append(np.random.default_rng(seed))

    parameters = [
        torch.stack(group).detach().requires_grad_()
        for group in zip(*(each.parameters() for each in networks), strict=True)
    ]
    hidden_weight, hidden_bias, last_weight, last_bias = parameters
    optimiser = torch.optim.AdamW(parameters, recipe.learning_rate, weight_decay=recipe.weight_decay, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, recipe.imitation_steps)
    for _ in range(recipe.imitation_steps):
        picked = (
            table.take(rng.integers(len(table), size=IMITATION_BATCH), 0)
            for table, rng in zip(tables, batches, strict=True)
        )
        rows = torch.from_numpy(np.stack(list(picked))).transpose(1, 2)  # (seeds, inputs + 1, batch)
        hidden = torch.baddbmm(hidden_bias[:, :, None], hidden_weight, rows[:, :-1]).relu_()
        angles = torch.baddbmm(last_bias[:, :, None], last_weight, hidden)
        optimiser.zero_grad()
        (angles - rows[:, -1:]).square().mean(dim=2).sum().backward()
        optimiser.step()
        schedule.step()

    with torch.no_grad():
        for index, network in enumerate(networks):
            for own_parameter, stacked in zip(network.parameters(), parameters, strict=True):
                own_parameter.copy_(stacked[index])
    return [Imitation(weights_of(network), INPUTS[name]) for network in networks]
