"""Drives the jobs of a user's simulator at one workplace."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import SimError, SimulatorFailure
from ..services.signals import spelled
from ..simulator import Episodes, Film, Flaw, Rollout, Runner, SeededEpisodes, TraceLayout, Workplace
from ..traces import Ending, Traces
from .candidates import OwnController
from .episodes import Episode, Request, requests_for, traces_of
from .replays import Finding, differences, examine
from .worker import LostEpisode, Worker

_CHEAP = 2.0  # s for an episode that may be driven only to compare it with a stored one
_DRIFT = (
    "The same seed does not repeat an episode exactly. So it could not be checked that episodes are independent to "
    "within that drift, and a seed may not repeat its episode in your own code."
)
_LOST_CRASH = "The simulator failed in some episodes after {} had crashed. Each is counted as a crash at its start."


class OwnRunner(Runner[OwnController]):
    """`seeds` and `drift` are those keys. `interpret` checks an episode from the child, and settles how it ended."""

    def __init__(
        self,
        worker: Worker,
        workplace: Workplace,
        layout: TraceLayout,
        seeds: tuple[int, int] | None,
        drift: float,
        interpret: Callable[[Episode], Episode],
    ) -> None:
        self._worker = worker
        self._workplace = workplace
        self._layout = layout
        self._seeds = seeds
        self._drift = drift
        self._interpret = interpret

    def roll_out(self, controller: OwnController, episodes: Episodes, check: bool) -> Rollout:
        from_trial = {episode.request._replace(normals=None): episode for episode in controller.driven}
        driven: list[Episode] = []
        finished: list[Episode] = []
        finding = Finding()
        withheld = failure = None
        with self._worker.turn():
            try:
                for request in requests_for(episodes, self._seeds):
                    driven.append(from_trial.get(request) or self._worker.drive(controller, request))
                    finished.append(self._interpret(driven[-1]))
                if check:
                    finding = self._check(controller, driven)
                    withheld = _dependence(controller.name, finding)
            except SimulatorFailure as error:
                withheld = f"its episodes could not be checked for independence, since their replays failed: {error}"
            except SimError as error:
                failure = error
        warnings = [_DRIFT] if finding.drifts_in and not withheld else []
        if any(episode.is_lost for episode in finished):
            warnings.append(_LOST_CRASH.format(controller.name))
        unreadable = {name: Flaw("is unreadable", text) for each in finished for name, text in each.faults.items()}
        flaws = {**finding.flaws, **unreadable}
        return Rollout(
            traces_of(finished, self._layout) if finished else None,
            withheld,
            retries=tuple(retry for episode in finished for retry in episode.retries),
            warning=" ".join(warnings) or None,
            flaws={name: flaw for name, flaw in flaws.items() if name in self._layout.signals},
            stopped_at=failure.attempt if isinstance(failure, LostEpisode) else None,
            failure=failure,
        )

    def _check(self, controller: OwnController, driven: Sequence[Episode]) -> Finding:
        """Replay the episode with the longest past, and then the job's in reverse, so that each has another past.

        Another controller's check may have ended the process in which that first one was driven.
        """
        latest = self._worker.latest.pop(controller.name, None)
        episodes = [episode for episode in reversed(driven) if not episode.is_lost]
        if latest and not any(episode is latest for episode in episodes[:1]):
            episodes.insert(0, latest)
        if not episodes:
            return Finding()
        if not episodes[0].after_own:
            episodes.insert(0, self._after_itself(controller, episodes[0].request))
        seconds = float(np.mean([episode.seconds for episode in episodes]))
        return examine(episodes, partial(self._replay, controller), seconds, self._drift, self._worker.launch.needed)

    def _after_itself(self, controller: OwnController, request: Request) -> Episode:
        """The episode, driven where the controller has driven before."""
        with contextlib.suppress(SimulatorFailure):
            episode = self._worker.attempt(controller, request)
            if episode.after_own:
                return episode
        return self._replay(controller, [request, request])[1]

    def _replay(self, controller: OwnController, requests: Sequence[Request]) -> list[Episode]:
        """Drive episodes in a fresh process, which then goes on as the worker's. A failure starts them all again."""

        def attempt() -> list[Episode]:
            self._worker.close()
            return [self._worker.attempt(controller, request) for request in requests]

        for _ in range(self._worker.launch.retries):
            with contextlib.suppress(SimulatorFailure):
                return attempt()
        return attempt()

    def drives_differently(self, controller: OwnController, stored: Traces, seed: int) -> str | None:
        """Replay a stored episode if that is quick. Only a simulator that repeats itself exactly can be refused."""
        if controller.seconds > _CHEAP or not len(stored.episodes):
            return None
        [request] = requests_for(SeededEpisodes([stored.episodes[0]], seed), self._seeds)
        length = int(stored.lengths[0])
        signals = {name: values[0, :length] for name, values in stored.signals.items()}
        earlier = Episode(request, signals, length, Ending(stored.endings[0]))
        if all(np.isnan(values).all() for values in signals.values()):
            return None

        used = self._worker.launch.needed

        def as_stored(episode: Episode) -> Episode:
            """Leave out what the folder does not hold, as a constant that it has on the last sample alone."""
            episode = self._interpret(episode)
            kept = {name: episode.values(name) for name in signals}
            for name in signals if self._layout.has_constants_last and episode.length == length else ():
                kept[name] = np.where(np.isnan(signals[name]), np.nan, kept[name])
            return replace(episode, signals=kept)

        def replay(requests: Sequence[Request]) -> list[Episode]:
            return [as_stored(episode) for episode in self._replay(controller, requests)]

        with self._worker.turn(), contextlib.suppress(SimulatorFailure):
            if not differences(earlier, as_stored(self._worker.attempt(controller, request))):
                return None
            finding = examine([earlier], replay, controller.seconds, self._drift, used)
            if finding.departs_in and not finding.drifts_in:
                return f"episode {finding.episode} now differs from the stored one, in {finding.departs_in}"
        return None

    def film(self, controller: OwnController, episodes: Episodes) -> Film | None:
        """Drive in a process of its own, since drawing slows an environment and may change it."""
        if not self._worker.launch.can_render:
            return None
        request = requests_for(episodes, self._seeds)[0]
        worker = Worker(replace(self._worker.launch, renders=True), self._workplace)
        with worker.turn(), contextlib.closing(worker):
            try:
                episode = self._interpret(worker.attempt(controller, request))
            except SimError:
                return None
        assert episode.frames
        frames = np.frombuffer(episode.frames["pixels"], np.uint8).reshape(episode.frames["shape"])
        return Film(traces_of([episode], self._layout), frames, np.array(episode.frames["samples"]))


def _dependence(controller: str, finding: Finding) -> str | None:
    if finding.departs_in is None:
        return None
    signal = "crashed" if finding.departs_in == spelled("crashed") else finding.departs_in
    return (
        f"the episodes of {controller} depend on those before them: episode {finding.episode} differs in "
        f"{signal} when it is the first that a process drives. Make the simulator's reset clear all that "
        "an episode changes, and keep a controller's memory in an instance of a class. If the simulator only drifts, "
        "raise sim.drift. Then use another out."
    )
