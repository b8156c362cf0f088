"""A run with everything checked that can be, before anything is simulated or written."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from stlrisk.controllers.loading import builtin
from stlrisk.controllers.source import Source
from stlrisk.controllers.user.hosts import Hosts
from stlrisk.risk import Looks
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stl.monitoring.program import UntilKind
from stlrisk.sim import Scenario

from ..errors import InputError
from ..judging.analysis import Quantity
from ..judging.caveats import Caveat
from ..judging.scores import RUN_SIGNALS
from ..judging.spec_fit import EACH_EPISODE, check_fit
from ..settings.compose import compose
from ..settings.config import CheckConfig, RunConfig
from ..settings.controllers import Named, find_controllers, rocbf_warnings, transfer_warnings
from ..settings.overrides import Override
from ..settings.scenarios import Courses, Venue, make_venue
from ..settings.schema import build
from ..settings.specs import Spec, as_config, check_signals, load_specs
from ..storage.manifest import with_inherited
from ..storage.run_folder import RunFolder


class Target(NamedTuple):
    """What early stopping watches."""

    spec: Spec
    quantity: Quantity


@dataclass(frozen=True, kw_only=True)
class Plan:
    config: RunConfig
    resolved: dict[str, Any]  # the config as plain data, with the specs that are in force
    venue: Venue
    sources: list[Source]
    specs: tuple[Spec, ...]
    target: Target
    warnings: list[str]  # about the traces, whatever the specs
    caveats: list[Caveat]  # about the specs
    is_papers_scenario: bool
    stop_shared: int = 1  # the statements of its sweep

    @property
    def first_look(self) -> int | None:
        if self.config.stop == "never":
            return None
        beta = self.target.quantity.beta or self.config.risk.betas[0]
        return Looks.for_var(beta, self.config.risk.delta).first

    @property
    def is_brief(self) -> bool:
        """Whether its episodes are sure to take only seconds."""
        samples = self.config.episodes * len(self.sources) * self.venue.scenario.samples
        return not self.venue.carla and samples <= 10**7 and all(source.kind == "builtin" for source in self.sources)

    @property
    def notes(self) -> list[str]:
        """What to say before any episode is spent."""
        notes = [*self.warnings, *(caveat.text for caveat in self.caveats)]
        for source in self.sources:
            if source.kind != "builtin" and source.behaviour.answers is None:
                notes.append(
                    f"{source.name} depends on something that the seed does not control, such as the clock, so its "
                    "episodes cannot be repeated and it gets no verdict."
                )
            elif source.behaviour.draws == "on_import":
                notes.append(
                    f"{source.name} draws random numbers on import, so it is loaded anew for each episode, which is "
                    "slow. If they are meant to be constants, seed their generator first."
                )
        return notes

    @property
    def episodes_identity(self) -> dict[str, Any]:
        """Runs that share this and a controller have the same traces for it."""
        return {**self.venue.identity, "seed": self.config.seed}

    def folder(self, path: Path) -> RunFolder:
        return RunFolder(path, self.identity, self.config.episodes, self.sources)

    @property
    def identity(self) -> dict[str, Any]:
        config = self.config
        return {
            **self.episodes_identity,
            "controllers": [source.name for source in self.sources],
            "digests": {source.name: source.digest for source in self.sources},
            "spec_names": [spec.name for spec in self.specs],
            **as_config(self.specs),
            "until": config.until or "strict",
            "risk": asdict(config.risk),
            "stop": config.stop,
            "stop_on": None if config.stop == "never" else [self.target.spec.name, *self.target.quantity],
            "keep_traces": config.keep_traces,
        }


class Planner:
    """Makes plans. What the points of a sweep have in common, such as a controller's trial, is done once."""

    def __init__(self, hosts: Hosts, named: Named | None = None) -> None:
        self._hosts = hosts
        self._named = named or {}
        self._tried: dict[object, list[Source]] = {}
        self._courses: Courses = {}
        self._loaded: dict[str, tuple[Spec, ...]] = {}
        self._fitted: dict[object, list[Caveat]] = {}

    def plan(self, overrides: Sequence[Override], choose: Callable[[Sequence[Spec]], Sequence[Spec]] = tuple) -> Plan:
        """Check the settings. `choose` picks the specs that are wanted, and only those must fit the episodes."""
        data = compose("run", overrides)
        data = with_inherited(data, [override.key for override in overrides], data["out"])
        if self._named:  # they take the place of the default controllers, and join any that are listed
            is_listed = any(override.key == "controllers" for override in overrides)
            listed = data["controllers"] if is_listed else []
            data["controllers"] = [*listed, *(name for name in self._named if name not in listed)]
        config = build(RunConfig, data)
        specs = tuple(choose(self._specs(config)))
        target = _target(config, specs)
        venue = make_venue(config.scenario, config.sim, self._courses)
        caveats = [caveat for spec in specs for caveat in self._fit(spec, venue.scenario, config.until)]
        sources = self._sources(config)
        transfer = transfer_warnings(sources, config.weights, venue.simulator, venue.scenario.speed_kmh)
        return Plan(
            config=config,
            resolved=data | {"specs": as_config(specs)},
            venue=venue,
            sources=sources,
            specs=specs,
            target=target,
            warnings=[*venue.warnings, *transfer, *rocbf_warnings(sources, venue.scenario.speed_kmh)],
            caveats=caveats,
            is_papers_scenario=venue.identity["scenario"] in _papers_scenarios(),
        )

    def _specs(self, config: RunConfig) -> tuple[Spec, ...]:
        key = repr((config.specs, config.spec_file, config.formula, config.clip, config.params))
        if key not in self._loaded:
            specs = load_specs(config)
            check_signals(specs, RUN_SIGNALS)
            self._loaded[key] = specs
        return self._loaded[key]

    def _fit(self, spec: Spec, scenario: Scenario, until: UntilKind | None) -> list[Caveat]:
        key = repr(spec), scenario.samples, scenario.dt, until
        if key not in self._fitted:
            duration = (scenario.samples - 1) * scenario.dt
            self._fitted[key] = check_fit(spec, duration, scenario.dt, until, EACH_EPISODE)
        return self._fitted[key]

    def _sources(self, config: RunConfig) -> list[Source]:
        key = config.controllers, config.weights, config.rocbf
        if key not in self._tried:
            found = find_controllers(config.controllers, config.weights, self._named, config.rocbf)
            self._tried[key] = [self._try(source, config.controller_timeout) for source in found]
        return self._tried[key]

    def _try(self, source: Source, timeout: float) -> Source:
        if source.kind != "builtin":
            return self._hosts.examine(source, timeout)
        builtin(source)
        return source


def _target(config: RunConfig, specs: tuple[Spec, ...]) -> Target:
    by_name = {spec.name: spec for spec in specs}
    wanted = config.stop_on
    if wanted.spec is not None and wanted.spec not in by_name:
        raise InputError(f"stop_on.spec names the unknown spec {wanted.spec!r}. {suggestion(wanted.spec, by_name)}")
    spec = by_name[wanted.spec or specs[0].name]
    if wanted.measure != "var" and spec.clip is None:
        raise InputError(f"stop_on.measure={wanted.measure} needs a range for {spec.name}; add clip=[low,high]")
    beta = None if wanted.measure == "mean" else wanted.beta or config.risk.betas[0]
    return Target(spec, Quantity(wanted.measure, beta))


@cache
def _papers_scenarios() -> list[Any]:
    """With the start errors at either point of the car."""
    configs = (compose("check", [Override("scenario.initial.point", point)]) for point in ("rear_axle", "origin"))
    return [make_venue(build(CheckConfig, data).scenario, {"name": "stub"}).identity["scenario"] for data in configs]
