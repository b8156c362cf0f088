"""Rechecks a finished episode: a fresh copy, with that car alone, must drive as the controller did."""

from collections.abc import Callable, Sequence

import numpy as np

from stlrisk.controllers.behaviour import Behaviour, differing
from stlrisk.sim import ControllerError, Observation, Scenario, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.actuator import limited
from stlrisk.sim.loop.commands import PEDALS, STEER, Command
from stlrisk.sim.loop.controller import Policy, describe, started_by
from stlrisk.sim.loop.crashes import under_way
from stlrisk.sim.loop.pedals import PedalControl
from stlrisk.sim.scene.draws import Draws
from stlrisk.sim.simulation import drive
from stlrisk.sim.traces import select

_SPREAD_OUT = 3
_LOGGED_AS = {"steer": "u", "throttle": "throttle", "brake": "brake"}


def worth_rechecking(traces: Traces, draws: Draws, behaviour: Behaviour) -> list[tuple[Traces, Draws]]:
    """Pick the episodes that strayed most and least, the one that steered hardest, and a few from across the block.

    If the controller commands speed, the fastest and the slowest are among them.
    """
    strayed = np.abs(traces.signals["c_e"]).max(axis=1)
    steered = np.abs(traces.signals["u"]).max(axis=1)
    spread = np.linspace(len(strayed) - 1, 0, _SPREAD_OUT).astype(int)
    rows = [strayed.argmin(), *spread, strayed.argmax(), steered.argmax()]
    if behaviour.commands_speed:
        pace = traces.signals["v"].mean(axis=1)
        rows += [pace.argmin(), pace.argmax()]
    return [(select(traces, [traces.episodes[row]]), draws.rows(slice(row, row + 1))) for row in dict.fromkeys(rows)]


def seen_on_stub(episode: Traces, scenario: Scenario, draws: Draws, behaviour: Behaviour) -> list[Observation]:
    """Recover what the controller saw in an episode, by giving the stub the logged commands again."""
    seen: list[Observation] = []
    keys = PEDALS if behaviour.commands_speed else STEER
    logged = _logged(episode, keys)

    def logged_command(obs: Observation) -> Command:
        seen.append(obs.copy())
        return Command(keys, logged[min(len(seen), len(logged)) - 1, :, None])

    controller = started_by(lambda _: logged_command, behaviour.camera, behaviour.uncorrected, behaviour.mount)
    drive(controller, scenario, draws)
    return seen


def first_difference(
    episode: Traces, seen: Sequence[Observation], begin: Callable[[], Policy], control: PedalControl | None
) -> str | None:
    """Show an episode's observations to the policy that `begin` starts, and say where it first drives otherwise.

    `control` is given for a controller that commands speed. It gives the pedals that its commands come to.
    """
    keys = PEDALS if control else STEER
    answers = []
    failure = None
    try:
        policy = begin()
        for obs in seen[: under_way(episode).sum()]:
            command: Command = policy(obs)
            if (command.keys == STEER) != (keys == STEER):
                raise ControllerError(f"it returned another kind of command, ({', '.join(command.keys)})")
            answers.append(np.append(command.steer, control.pedals(command, obs.v)) if control else command.steer)
    except (Exception, SystemExit) as error:
        failure = f"it failed in episode {episode.episodes[0]} at t = {seen[len(answers)].t:g} s ({describe(error)})"
    found = np.reshape(answers, (-1, len(keys)))
    found[:, 0] = limited(found[:, 0])
    logged = _logged(episode, keys)[: len(found)]
    wrong = np.argwhere(differing(found, logged))
    if not wrong.size:
        return failure
    sample, column = wrong[0]
    value = found[sample, column]
    action = f"gave a {keys[column]} of {value:.5g}" if column else f"steered {value:.5g} rad"
    when = f"in episode {episode.episodes[0]} at t = {episode.t[sample]:g} s"
    return f"it {action} and not {logged[sample, column]:.5g} {when}"


def _logged(episode: Traces, keys: tuple[str, ...]) -> Floats:
    """An episode's commands, as (samples, keys)."""
    return np.column_stack([episode.signals[_LOGGED_AS[key]][0] for key in keys])
