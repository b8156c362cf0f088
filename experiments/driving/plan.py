"""A run with everything checked that can be, before anything is simulated or written."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

from stlrisk.controllers.source import Source
from stlrisk.risk import Looks
from stlrisk.risk.errors import suggestion

from ..errors import InputError
from ..judging.analysis import Quantity
from ..judging.scores import RUN_SIGNALS, check_length
from ..settings.compose import compose
from ..settings.config import CheckConfig, RunConfig
from ..settings.controllers import find_controllers
from ..settings.overrides import Override
from ..settings.scenarios import Setting, make_setting
from ..settings.schema import build
from ..settings.specs import Spec, as_config, check_signals, load_specs
from ..storage.folder import Folder

Found = dict[object, tuple[list[Source], list[str]]]


@dataclass(frozen=True)
class Plan:
    config: RunConfig
    resolved: dict[str, Any]  # the config as plain data, with the specs that are in force
    setting: Setting
    sources: list[Source]
    specs: tuple[Spec, ...]
    target: tuple[Spec, Quantity]  # what early stopping watches
    warnings: list[str]  # about the traces, whatever the specs
    notes: list[str]  # those, and the ones about the specs
    paper_scenario: bool

    @property
    def looks(self) -> Looks | None:
        beta = self.target[1].beta or self.config.risk.betas[0]
        return None if self.config.stop == "never" else Looks.for_var(beta, self.config.risk.delta)

    @property
    def episodes_identity(self) -> dict[str, Any]:
        """Runs that share this and a controller have the same traces for it."""
        return {**self.setting.identity, "seed": self.config.seed}

    def folder(self, path: Path) -> Folder:
        config, (spec, quantity) = self.config, self.target
        identity = {
            **self.episodes_identity,
            "controllers": [source.name for source in self.sources],
            "digests": {source.name: source.digest for source in self.sources},
            "spec_names": [spec.name for spec in self.specs],
            **as_config(self.specs),
            "until": config.until or "strict",
            "risk": asdict(config.risk),
            "stop": config.stop,
            "stop_on": None if config.stop == "never" else [spec.name, *quantity],
            "keep_traces": config.keep_traces,
        }
        return Folder(path, "run", identity, config.episodes)


def make_plan(overrides: Sequence[Override], found: Found | None = None) -> Plan:
    """`found` remembers controllers that have been tried, for the points of a sweep."""
    data = compose("run", overrides)
    config = build(RunConfig, data)
    specs = load_specs(config)
    check_signals(specs, RUN_SIGNALS)
    target = _target(config, specs)
    setting = make_setting(config.scenario, config.sim)
    scenario, notes = setting.scenario, []
    for spec in specs:
        duration = (scenario.samples - 1) * scenario.dt
        notes += check_length(spec, duration, scenario.dt, config.until, "each episode (scenario.duration)")
    found = {} if found is None else found
    key = config.controllers, config.weights, setting.simulator
    if key not in found:
        found[key] = find_controllers(*key)
    sources, warnings = found[key][0], [*setting.notes, *found[key][1]]
    is_papers = setting.identity["scenario"] == _paper_scenario()
    return Plan(
        config,
        data | {"specs": as_config(specs)},
        setting,
        sources,
        specs,
        target,
        warnings,
        warnings + notes,
        is_papers,
    )


def _target(config: RunConfig, specs: tuple[Spec, ...]) -> tuple[Spec, Quantity]:
    by_name, wanted = {spec.name: spec for spec in specs}, config.stop_on
    if wanted.spec is not None and wanted.spec not in by_name:
        raise InputError(f"stop_on.spec names the unknown spec {wanted.spec!r}. {suggestion(wanted.spec, by_name)}")
    spec = by_name[wanted.spec or specs[0].name]
    if wanted.measure != "var" and spec.clip is None:
        raise InputError(f"stop_on.measure={wanted.measure} needs a range for {spec.name}; add clip=[low,high]")
    return spec, Quantity(wanted.measure, None if wanted.measure == "mean" else wanted.beta or config.risk.betas[0])


@cache
def _paper_scenario() -> Any:
    return make_setting(build(CheckConfig, compose("check", [])).scenario, {"name": "stub"}).identity["scenario"]
