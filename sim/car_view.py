"""What the reports can say and draw of a car that follows a course."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats
from .loop.controller import MAX_STEER
from .loop.crashes import crash_margins, faces_backwards, under_way, with_wrong_way_crashes
from .scene.draws import Draws
from .scene.scenario import Scenario, samples_in
from .scene.speed import advance_speed, cruising_d
from .traces import Ending, Traces, sample_times
from .view import Map, Plot, Series, View

_MOST_AT_FULL_LOCK = 0.2  # of the steps
_LEAST_PROGRESS = 2 / 3  # of the distance that the scenario's speed implies
_LONGEST_GAP = 2.0  # m between the ends of a course that is a loop


@dataclass(frozen=True, eq=False)
class CarView(View):
    dt: float
    off_road: float
    course: Floats | None  # (n, 2) points along it
    duration: float
    speed_kmh: float
    least_start_kmh: float

    key_signals = ("c_e", "theta_e", "u", "v")
    start_signals = ("c_e", "theta_e")

    @property
    def map(self) -> Map:
        return Map(self.course, offset="c_e")

    def diagnostics(self, traces: Traces) -> dict[str, Floats]:
        """Whether each car ever faced the wrong way, the share of its steps at full lock, and how far it came."""
        steered = under_way(traces)
        at_full_lock = steered & (np.abs(traces.signals["u"]) >= MAX_STEER)
        diagnostics = {
            "turned_round": np.asarray(faces_backwards(traces.signals["theta_e"]).any(axis=1)),
            "at_full_lock": at_full_lock.sum(axis=1) / np.maximum(steered.sum(axis=1), 1),
        }
        if "progress" in traces.signals:  # formats 1 and 2 lack it
            diagnostics["final_progress"] = traces.signals["progress"][:, -1].copy()
            diagnostics["ran_out_of_time"] = traces.endings == Ending.TIME_UP
        return diagnostics

    def caveats(self, controller: str, diagnostics: Mapping[str, Floats]) -> list[str]:
        """Warn of a controller that seems to have the wrong sign or unit, or that hardly gets anywhere."""
        if "turned_round" not in diagnostics:  # the scores of format 1 have no diagnostics
            return []
        caveats = []
        episodes = len(diagnostics["turned_round"])
        if turned := int(diagnostics["turned_round"].sum()):
            caveats.append(
                f"{controller} turned round and faced the wrong way in {turned} of {episodes} episodes. Check its "
                "sign: steering, c_e and theta_e are all positive to the right."
            )
        share = diagnostics["at_full_lock"].mean()
        if share > _MOST_AT_FULL_LOCK and turned < episodes / 2:  # a wrong sign saturates too
            caveats.append(
                f"{controller} steered at full lock on {share:.0%} of its steps. It may return degrees, where radians "
                "are needed, or have too high a gain."
            )
        return [*caveats, *self._lack_of_progress(controller, diagnostics)]

    def _lack_of_progress(self, controller: str, diagnostics: Mapping[str, Floats]) -> list[str]:
        if "final_progress" not in diagnostics:
            return []
        progress = diagnostics["final_progress"]
        is_short = (diagnostics["ran_out_of_time"] > 0) & (progress < _LEAST_PROGRESS * self._implied_progress)
        if not is_short.any():
            return []
        typical = round(np.median(progress[is_short]))
        return [
            f"{controller} covered little of the course in {is_short.sum()} of {len(progress)} episodes: a median of "
            f"{typical} m in those, where {self.speed_kmh:g} km/h implies {self._implied_progress:.0f} m. A parked car "
            "keeps its lane, so add a spec on progress, as specs=driving has."
        ]

    @cached_property
    def _implied_progress(self) -> float:
        """The metres that the scenario's own speed controller covers in an episode, up to the end of an open course."""
        v = np.array([self.least_start_kmh / 3.6])
        d = cruising_d(v)
        step = np.zeros(1)
        distance = 0.0
        for _ in range(samples_in(self.duration, self.dt) - 1):
            advance_speed(v, d, np.ones(1, bool), float(self.speed_kmh), 1.0, float(self.dt), step)
            distance += step.item()
        if self.course is None or np.hypot(*(self.course[-1] - self.course[0])) < _LONGEST_GAP:
            return distance
        return min(distance, float(np.hypot(*np.diff(self.course, axis=0).T).sum()))

    def crash_margins(self, traces: Traces) -> dict[str, Floats]:
        return crash_margins(traces, self.dt, self.off_road)

    def corrected(self, traces: Traces) -> Traces:
        return with_wrong_way_crashes(traces, self.dt, self.off_road)


def plot_starts(scenario: Scenario, draws: Draws) -> Plot:
    left, right = scenario.initial.cross_track
    low, high = scenario.initial.heading
    box = Series(np.array([left, right, right, left, left]), np.array([low, low, high, high, low]), "guide")
    c_e, theta_e = draws.start_errors(scenario)
    return Plot("Starts, within their range", "c_e (m)", "theta_e (rad)", [box, Series(c_e, theta_e, "dots")])


def plot_steering_noise(scenario: Scenario, draws: Draws) -> Plot:
    """Plot the mean noise apart for each side, since mirror-image failures would cancel in one average."""
    t = sample_times(scenario.samples, scenario.dt)
    noise = draws.steering_noise(scenario)
    is_right = draws.start[:, 1] > 0.5
    series = [
        Series(t, noise[:, chosen].mean(axis=1), "line", f"{chosen.sum()} that start heading {side}")
        for chosen, side in ((~is_right, "left"), (is_right, "right"))
        if chosen.sum() >= len(chosen) / 10  # the mean of a few is only noise, and would hide the other
    ]
    return Plot("Their mean steering noise; usually it is zero", "t (s)", "rad", [*series, Series(t, 0 * t, "guide")])
