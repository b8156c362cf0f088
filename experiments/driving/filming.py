"""Drives a stored episode again with pictures, on a simulator that can draw them."""

import contextlib
import os
from typing import Any

import numpy as np

from stlrisk.sim.simulator import Entries, Episodes, Film, SeededEpisodes, SteeredEpisodes

from ..errors import EXPECTED, InputError, explain
from ..judging.explanations import Case
from ..planning import simulators
from ..settings.yaml_files import read_yaml
from ..shared.manifest import Identity
from ..storage.run_folder import RunFolder
from ..storage.search_folder import read_draws
from ..storage.traces import blocks_in
from .resources import Resources


def film(folder: RunFolder, case: Case) -> tuple[Film | None, str]:
    """Return the film of an episode, and a sentence on it or on why there is none. This runs the user's code."""
    try:
        filmed = _drive_again(folder, case)
    except EXPECTED as error:
        return None, f"There are no pictures of it: {explain(error)}."
    if filmed is None:
        return None, "There are no pictures of it, since the environment does not render RGB arrays."
    again = filmed.traces.episode(0)
    if all(_are_alike(again[name], case.signals[name]) for name in (*case.spec.signals, "crashed")):
        return filmed, "The pictures are of the same episode, driven again."
    return filmed, "Warning: driven again for the pictures, the episode went otherwise, so they may not show this."


def _are_alike(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-6, equal_nan=True)


def _drive_again(folder: RunFolder, case: Case) -> Film | None:
    config: dict[str, Any] = read_yaml(folder.path / "config.yaml")
    comparison = folder.comparison
    index = comparison.controllers.index(case.controller)
    episodes = _the_episode(folder, index, case.episode)
    entries = Entries(config["controllers"], {}, config["controller_timeout"], comparison.seed, folder.layout)
    with _where_it_was_run(folder), Resources() as resources:
        simulator, controllers = simulators.try_out(config["sim"], entries, resources.workplace())
        if changes := Identity({"sim": folder.manifest.identity.settings["sim"]}).differences(
            Identity(simulator.identity)
        ):
            raise InputError(f"the simulator has changed, as {changes[0]}")
        if controllers[index].digest != comparison.digests[case.controller]:
            raise InputError(f"{case.controller} has changed, or was given from Python")
        with contextlib.closing(simulator.open(resources.workplace(), {})) as runner:
            return runner.film(controllers[index], episodes)


def _the_episode(folder: RunFolder, controller: int, number: int) -> Episodes:
    seed = folder.comparison.seed
    if folder.manifest.command == "run":
        return SeededEpisodes([number], seed)
    for block in blocks_in(folder.path / "draws", controller):
        if number in block.episodes:
            row = number - block.start
            return SteeredEpisodes([number], seed, *read_draws(folder.path, block).take(slice(row, row + 1)))
    raise InputError("the folder lacks its random numbers; explain the search itself")


def _where_it_was_run(folder: RunFolder) -> contextlib.AbstractContextManager[None]:
    """Go to the folder that the command's paths were relative to, if it is still there."""
    place = folder.manifest.working_folder
    return contextlib.chdir(place) if os.path.isdir(place) else contextlib.nullcontext()
