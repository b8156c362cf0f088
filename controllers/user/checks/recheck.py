"""Rechecks a finished episode: a fresh copy, with that car alone, must steer as the controller did."""

from collections.abc import Callable, Sequence

import numpy as np

from stlrisk.controllers.behaviour import Behaviour, differing
from stlrisk.sim import Observation, Scenario, Traces
from stlrisk.sim.loop.actuator import limited
from stlrisk.sim.loop.controller import Policy, as_steering, describe, started_by
from stlrisk.sim.scene.draws import Draws
from stlrisk.sim.simulation import drive
from stlrisk.sim.traces import select

_SPREAD_OUT = 3


def worth_rechecking(traces: Traces, draws: Draws) -> list[tuple[Traces, Draws]]:
    """Pick the episodes that strayed most and least, the one that steered hardest, and a few from across the block."""
    strayed = np.abs(traces.signals["c_e"]).max(axis=1)
    steered = np.abs(traces.signals["u"]).max(axis=1)
    spread = np.linspace(len(strayed) - 1, 0, _SPREAD_OUT).astype(int)
    rows = [strayed.argmin(), *spread, strayed.argmax(), steered.argmax()]
    return [(select(traces, [traces.episodes[row]]), draws.rows(slice(row, row + 1))) for row in dict.fromkeys(rows)]


def seen_on_stub(episode: Traces, scenario: Scenario, draws: Draws, behaviour: Behaviour) -> list[Observation]:
    """Recover what the controller saw in an episode, by giving the stub the logged commands again."""
    seen: list[Observation] = []

    def logged_command(obs: Observation) -> float:
        seen.append(obs.copy())
        return float(episode.signals["u"][0, len(seen) - 1])

    drive(started_by(lambda _: logged_command, behaviour.camera, behaviour.uncorrected), scenario, draws)
    return seen


def first_difference(episode: Traces, seen: Sequence[Observation], begin: Callable[[], Policy]) -> str | None:
    """Show an episode's observations to the policy that `begin` starts, and say where it first steers otherwise."""
    answers = []
    failure = None
    try:
        policy = begin()
        for obs in seen[: (~episode.crashed[0]).sum()]:
            answers.append(as_steering(policy(obs), 1))
    except (Exception, SystemExit) as error:
        failure = f"it failed in episode {episode.episodes[0]} at t = {seen[len(answers)].t:g} s ({describe(error)})"
    angles = limited(np.ravel(answers))
    logged = episode.signals["u"][0, : len(angles)]
    wrong = np.flatnonzero(differing(angles, logged))
    if not wrong.size:
        return failure
    first = wrong[0]
    return (
        f"it steered {angles[first]:.5g} rad and not {logged[first]:.5g} in episode {episode.episodes[0]} "
        f"at t = {episode.t[first]:g} s"
    )
