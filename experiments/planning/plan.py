"""A run with everything checked that can be, before anything is simulated or written."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from stlrisk.risk import Looks
from stlrisk.risk.errors import suggestion
from stlrisk.sim.simulator import Candidate, Entries, Simulator, Workplace

from ..errors import InputError
from ..judging.run_doubts import check_answers
from ..judging.scorer import Scorer
from ..judging.spec_fit import check_specs
from ..settings.compose import compose
from ..settings.config import RunConfig, StressConfig
from ..settings.overrides import Override
from ..settings.patterns import expanded
from ..settings.schema import build
from ..settings.specs import Spec, as_config, load_specs
from ..shared.doubts import Caveat
from ..shared.manifest import Comparison, Identity
from ..shared.verdict import Quantity
from ..storage.formats import with_defaults_of_its_format
from ..storage.run_folder import RunFolder, layout_in
from . import simulators

_CONFIGS: dict[str, type[RunConfig]] = {"run": RunConfig, "stress": StressConfig}
_BRIEF = 10**7  # samples


class Target(NamedTuple):
    """What early stopping watches."""

    spec: Spec
    quantity: Quantity


@dataclass(frozen=True, kw_only=True)
class Plan:
    config: RunConfig
    resolved: dict[str, Any]  # the config as plain data, with the specs that are in force
    simulator: Simulator[Any]
    controllers: Sequence[Candidate]
    specs: tuple[Spec, ...]
    target: Target
    caveats: list[Caveat]  # about the specs
    stop_shared: int = 1  # the statements of its sweep, among which delta is divided

    @property
    def names(self) -> list[str]:
        return [controller.name for controller in self.controllers]

    @property
    def first_look(self) -> int | None:
        """The episodes after which the run may first stop early."""
        if self.config.stop == "never":
            return None
        beta = self.target.quantity.beta or self.config.risk.betas[0]
        return Looks.for_var(beta, self.config.risk.delta).first

    @property
    def is_brief(self) -> bool:
        """Whether its episodes are sure to take only seconds."""
        samples = self.config.episodes * len(self.controllers) * (self.simulator.layout.samples or _BRIEF)
        return samples <= _BRIEF and all(map(self.simulator.is_quick, self.controllers))

    @property
    def notes(self) -> list[str]:
        """What to say before any episode is spent."""
        about_controllers = [note for controller in self.controllers for note in controller.notes]
        return [*self.simulator.warnings, *(caveat.text for caveat in self.caveats), *about_controllers]

    def scorer(self, specs: Sequence[Spec]) -> Scorer:
        return Scorer(specs, self.config.until, self.simulator.layout, self.simulator.view)

    def folder(self, path: Path) -> RunFolder:
        return RunFolder(path, "run", self.identity(), self.config.episodes, self.controllers, simulators.stored_view)

    def identity(self, **further_settings: object) -> Identity:
        config = self.config
        comparison = Comparison(
            seed=config.seed,
            controllers=self.names,
            digests={controller.name: controller.digest for controller in self.controllers},
            spec_names=[spec.name for spec in self.specs],
            **as_config(self.specs),
            until=config.until or "strict",
            risk=asdict(config.risk),
            stop=config.stop,
            stop_on=None if config.stop == "never" else (self.target.spec.name, *self.target.quantity),
            keep_traces=config.keep_traces,
        )
        return Identity(self.simulator.identity | further_settings, comparison)


class Planner:
    """Makes plans. What the points of a sweep have in common, such as trying out a controller, is done once."""

    def __init__(
        self,
        workplace: Workplace,
        objects: Mapping[str, Any] | None = None,
        simulator_objects: Mapping[str, Any] | None = None,
    ) -> None:
        """A Python caller may give `objects` as controllers, by their names, and others by their keys under `sim`."""
        self._workplace = workplace
        self._objects = objects or {}
        self._simulator_objects = simulator_objects or {}
        self._cache: dict[object, Any] = {}

    def plan(self, overrides: Sequence[Override], command: str = "run", folder: Path | None = None) -> Plan:
        """Plan one run. `folder` is where it goes, if that is not the config's `out`."""
        given = [override.key for override in overrides]
        data = with_defaults_of_its_format(compose(command, overrides), given)
        if self._objects:  # they take the place of the default controllers, and join any that are listed
            listed = data["controllers"] if "controllers" in given else []
            data["controllers"] = [*listed, *(name for name in self._objects if name not in listed)]
        if isinstance(data.get("controllers"), list):
            data["controllers"] = expanded(data["controllers"])
        config = build(_CONFIGS[command], data)
        if config.sim.get("name") not in simulators.CARS:
            data = simulators.without_the_cars_keys(data, [*given, *("controllers" for _ in self._objects)])
        specs = self._specs(config)
        target = _target(config, specs)
        folder = folder or (Path(config.out).expanduser() if config.out else None)
        known = layout_in(folder) if folder else None
        wanted = {name for spec in specs for name in spec.signals}
        entries = Entries(
            config.controllers,
            self._objects,
            config.controller_timeout,
            config.seed,
            known,
            wanted,
            self._simulator_objects,
        )
        simulator, controllers = simulators.set_up(config, entries, self._workplace, self._cache)
        check_answers(config, simulator.view)
        key = repr(specs), simulator.layout, config.until
        if key not in self._cache:
            self._cache[key] = check_specs(specs, simulator.layout, config.until)
        return Plan(
            config=config,
            resolved=data | {"specs": as_config(specs)},
            simulator=simulator,
            controllers=controllers,
            specs=specs,
            target=target,
            caveats=self._cache[key],
        )

    def _specs(self, config: RunConfig) -> tuple[Spec, ...]:
        key = repr((config.specs, config.spec_file, config.formula, config.clip, config.params))
        if key not in self._cache:
            self._cache[key] = {spec.name: spec for spec in load_specs(config)}
        by_name = self._cache[key]
        return tuple(by_name[name] for name in config.chosen_specs(list(by_name)))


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
