"""Checks that an episode owed nothing to the others: a fresh copy, with that car alone, must steer as it did."""

from collections.abc import Callable, Iterable

import numpy as np

from stlrisk.sim import Observation, Scenario, Traces
from stlrisk.sim.arrays import Floats
from stlrisk.sim.loop.actuator import limited
from stlrisk.sim.loop.controller import Policy, as_steering, describe, started_by
from stlrisk.sim.scene.draws import Draws
from stlrisk.sim.simulation import drive
from stlrisk.sim.traces import select

from ..source import differing

_SPREAD_OUT = 3


def worth_replaying(traces: Traces, draws: Draws) -> list[tuple[Traces, Draws]]:
    """The episodes that strayed most and least, the one that steered hardest, and a few from across the block."""
    strayed = np.abs(traces.signals["c_e"]).max(axis=1)
    steered = np.abs(traces.signals["u"]).max(axis=1)
    spread = np.linspace(len(strayed) - 1, 0, _SPREAD_OUT).astype(int)
    rows = [strayed.argmin(), *spread, strayed.argmax(), steered.argmax()]
    return [(select(traces, [traces.episodes[row]]), draws.rows(slice(row, row + 1))) for row in dict.fromkeys(rows)]


class Replay:
    """One finished episode, whose observations go to another policy. Its answers do not move the car."""

    def __init__(self, episode: Traces, begin: Callable[[], Policy]) -> None:
        self._number = int(episode.episodes[0])
        self._times = episode.t
        self._commands = episode.signals["u"][0]
        self._steps = int((~episode.crashed[0]).sum())
        self._begin = begin
        self._policy: Policy | None = None
        self._answers: list[Floats] = []
        self._failure: str | None = None

    def on_stub(
        self, scenario: Scenario, draws: Draws, camera: tuple[int, int] | None, uncorrected: bool
    ) -> str | None:
        """What differed, if anything. The logged commands bring the stub to the same observations again."""
        commands = iter(self._commands.tolist())

        def play_back(obs: Observation) -> float:
            self._show(obs)
            return float(next(commands))

        drive(started_by(lambda _: play_back, camera, uncorrected), scenario, draws)
        return self._difference()

    def on_recorded(self, seen: Iterable[Observation]) -> str | None:
        """The same from observations that were kept, which costs a simulator nothing."""
        for obs in seen:
            self._show(obs)
        return self._difference()

    def _show(self, obs: Observation) -> None:
        if self._failure or len(self._answers) >= self._steps:
            return
        try:
            self._policy = self._policy or self._begin()
            self._answers.append(as_steering(self._policy(obs), 1))
        except (Exception, SystemExit) as error:
            self._failure = f"it failed in episode {self._number} at t = {obs.t:g} s ({describe(error)})"

    def _difference(self) -> str | None:
        answers = limited(np.ravel(self._answers))
        wrong = np.flatnonzero(differing(answers, self._commands[: len(answers)]))
        if not wrong.size:
            return self._failure
        first = wrong[0]
        return (
            f"it steered {answers[first]:.5g} rad and not {self._commands[first]:.5g} in episode {self._number} "
            f"at t = {self._times[first]:g} s"
        )
