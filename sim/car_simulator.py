"""A car that follows a course, as a `Simulator`. The stub and CARLA share all that is here."""

import io
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Floats
from .car_view import CarView, plot_starts, plot_steering_noise
from .errors import BlockedStart
from .loop.episode import FIRST_SIGNALS, SIGNALS
from .loop.vehicles import Vehicles
from .scene.course import Course
from .scene.draws import EVALUATION, Draws, DrawSite, draw, from_normals, normal_count
from .scene.scenario import Scenario, samples_in
from .simulator import (
    Candidate,
    Episodes,
    Rollout,
    Runner,
    SeededEpisodes,
    Simulator,
    SteeredEpisodes,
    TraceLayout,
    Workplace,
)
from .traces import Traces
from .view import Plot

_COURSE_FILE = "course.npy"


class CarController(Candidate, ABC):
    """What the car needs of a controller. `controllers/` has the built-in kind and the users' kind."""

    @property
    @abstractmethod
    def camera(self) -> tuple[int, int] | None:
        """The height and width of the images that it sees."""

    @property
    def drives_singly(self) -> bool:
        """Whether it must drive one car at a time, even on the stub."""
        return False

    @property
    def draw_sites(self) -> tuple[DrawSite, ...]:
        """The places at which it draws from `obs.rng` values that a search can choose."""
        return ()

    @property
    def commands_speed(self) -> bool:
        """Whether it works the pedals, or asks for an acceleration or a speed, as well as steering."""
        return False

    @property
    def arguments(self) -> Mapping[str, Any]:
        """Those of `controller_args` that it takes."""
        return {}

    def adapt(self, scenario: Scenario) -> Scenario:
        """Add to the scenario what the controller brings to it, such as a model of its camera."""
        return scenario

    @abstractmethod
    def drive_stub(self, site: Workplace, scenario: Scenario, draws: Draws, check: bool) -> Rollout:
        """Drive a batch on a stub of its own. With `check`, test that the episodes are independent."""

    @abstractmethod
    def drive_on(self, site: Workplace, vehicles: Vehicles, scenario: Scenario, draws: Draws) -> Rollout:
        """Drive on `vehicles`, which the caller has opened, such as a CARLA server."""

    def drives_differently(self, site: Workplace, scenario: Scenario, stored: Traces, draws: Draws) -> str | None:
        """Drive `stored` episodes again on the stub, and say how the controller now steers differently, if it does."""
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class CarSimulator(Simulator[CarController]):
    scenario: Scenario
    settings: dict[str, Any]  # the keys of `scenario` and `sim` that can change a trace
    warnings: tuple[str, ...] = ()
    has_first_signals: bool = False  # it adds to a folder of format 1 or 2, which keeps its columns

    @abstractmethod
    def open(self, site: Workplace, facts: Mapping[str, Any]) -> "CarRunner": ...

    @property
    def layout(self) -> TraceLayout:
        return car_layout(self.settings, self.has_first_signals)

    @property
    def identity(self) -> dict[str, Any]:
        return self.settings

    @property
    def view(self) -> CarView:
        return _view(self.settings["scenario"], _points_along(self.scenario.course))

    @classmethod
    def stored_view(cls, settings: Mapping[str, Any], folder: Path) -> CarView:
        scenario = settings["scenario"]
        course = None
        if "segments" in scenario["course"]:
            course = _points_along(Course.from_segments(scenario["course"]["segments"], scenario["course"]["start"]))
        else:
            with suppress(OSError, ValueError, EOFError):  # format 1 did not store it
                course = np.load(folder / _COURSE_FILE, allow_pickle=False)
        return _view(scenario, course)

    def files(self, facts: Mapping[str, Any]) -> dict[str, bytes]:
        """Store points along the course, unless it can be rebuilt from the arcs in the settings."""
        if "segments" in self.settings["scenario"]["course"]:
            return {}
        sink = io.BytesIO()
        np.save(sink, _points_along(self.scenario.course))
        return {_COURSE_FILE: sink.getvalue()}

    def noise_size(self, controller: CarController) -> int:
        for_controller = sum(site.normal_count(self.scenario.samples) for site in controller.draw_sites)
        return normal_count(controller.adapt(self.scenario)) + for_controller

    def noise_plots(self, controller: CarController, failures: SteeredEpisodes) -> list[Plot]:
        draws = draws_of(controller.adapt(self.scenario), failures)
        return [plot_starts(self.scenario, draws), plot_steering_noise(self.scenario, draws)]


class CarRunner(Runner[CarController]):
    @property
    @abstractmethod
    def vehicles(self) -> Vehicles:
        """The simulator's cars, for training code that steps them without a `CarController`."""


def draws_of(scenario: Scenario, episodes: Episodes) -> Draws:
    """Draw a run's episodes from their seed, or convert the normals that a search chose."""
    if isinstance(episodes, SeededEpisodes):
        return draw(scenario, episodes.seed, EVALUATION, episodes.numbers)
    return replace(from_normals(scenario, episodes.normals, episodes.seeds), episodes=np.array(episodes.numbers))


def advice_on_blocked_start(error: BlockedStart, scenario: Scenario, draws: Draws, controller: str) -> str:
    c_e, theta_e = draws.start_errors(scenario)[:, 0]
    return (
        f"{error}, where episode {draws.episodes[0]} of {controller} starts with c_e = {c_e:.2f} m and theta_e = "
        f"{theta_e:.2f} rad. If something stands there for now, clear it and run the same command. If not, narrow "
        "scenario.initial.cross_track or scenario.initial.heading, in another out"
    )


def car_layout(settings: Mapping[str, Any], has_first_signals: bool = False) -> TraceLayout:
    """Describe a car's traces from its `scenario` and `sim` settings, which even the oldest folders hold."""
    sim = settings["sim"]
    origin = "the CARLA server"
    if sim["name"] == "stub":
        origin = f"the stub simulator ({sim['car'] if isinstance(sim['car'], str) else 'a car from a file'})"
    dt = settings["scenario"]["dt"]
    samples = samples_in(settings["scenario"]["duration"], dt)
    return TraceLayout(
        name=sim["name"],
        origin=origin,
        signals=FIRST_SIGNALS if has_first_signals else SIGNALS,
        dt=dt,
        samples=samples,
        ends_early=not has_first_signals,
        duration_key="scenario.duration",
        is_complete=True,
        later_signals=SIGNALS[len(FIRST_SIGNALS) :],
    )


def _view(scenario: Mapping[str, Any], course: Floats | None) -> CarView:
    start_kmh = scenario["initial"].get("speed_kmh", (0.0,))[0]
    return CarView(scenario["dt"], scenario["off_road"], course, scenario["duration"], scenario["speed_kmh"], start_kmh)


def _points_along(course: Course) -> Floats:
    """(n, 2) points about a metre apart."""
    return course.nodes[::10, :2]
