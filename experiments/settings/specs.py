"""The named formulas that a command checks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from stlrisk.risk import Formula, RiskError, parse
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stats.measures import Support, check_range
from stlrisk.risk.stl.formula import signal_names

from ..errors import InputError
from .config import Judging
from .schema import build
from .yaml_files import read_yaml


@dataclass(frozen=True)
class Spec:
    name: str
    text: str
    params: dict[str, float]  # those that the text uses
    clip: Support | None

    @cached_property
    def formula(self) -> Formula:
        return parse(self.text, self.params)

    @cached_property
    def signals(self) -> tuple[str, ...]:
        return signal_names(self.formula)

    @property
    def support(self) -> Support | None:
        """The range of the cost."""
        return None if self.clip is None else (0.0 - self.clip[1], 0.0 - self.clip[0])

    @property
    def label(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.params.items())
        return f"{self.text.strip()}  with {values}" if values else self.text.strip()

    def __reduce__(self) -> tuple[Any, ...]:
        return Spec, (self.name, self.text, self.params, self.clip)  # a deep tree would overflow pickle's stack


@dataclass(frozen=True)
class _Entry:
    formula: str
    clip: tuple[float, float] | None = None


@dataclass(frozen=True)
class _File:
    specs: dict[str, _Entry | str]
    params: dict[str, float] = field(default_factory=dict)
    clip: tuple[float, float] | None = None


def load_specs(config: Judging) -> tuple[Spec, ...]:
    if config.formula is not None and config.spec_file:
        raise InputError("give either formula or spec_file, not both")
    origin = ""
    data = config.specs
    if config.formula is not None:
        data = {"specs": {"formula": config.formula}, "params": config.params}
    elif config.spec_file:
        origin = f"{config.spec_file}: "
        data = read_yaml(Path(config.spec_file).expanduser())
        if "specs" not in data:  # the names may stand at the top
            shared: dict[str, Any] = {key: data.pop(key) for key in ("params", "clip") if key in data}
            data = {"specs": data, **shared}
    try:
        return _specs(build(_File, data), config)
    except (InputError, RiskError) as error:
        raise InputError(f"{origin}{error}") from None


def _specs(file: _File, config: Judging) -> tuple[Spec, ...]:
    if not file.specs:
        raise InputError("there are no specs; list them under `specs:`, one `name: formula` to a line")
    params = file.params | config.params
    specs = []
    for name, item in file.specs.items():
        entry = _Entry(item) if isinstance(item, str) else item
        clip = config.clip or entry.clip or file.clip
        try:
            parse(entry.formula, params)
            used = {key: value for key, value in params.items() if _needs(entry.formula, params, key)}
            spec = Spec(name, entry.formula, used, clip and check_range("clip", clip))
        except RiskError as error:
            raise InputError(f"spec {name!r}: {error}") from None
        if clip and not clip[0] <= 0 <= clip[1]:
            raise InputError(f"spec {name!r}: clip {list(clip)} must include 0, or clipping would change who is safe")
        if not spec.signals:
            raise InputError(f"spec {name!r} reads no signal, so it says nothing about the traces")
        specs.append(spec)
    in_use = [key for spec in specs for key in spec.params]
    for key in config.params:
        if key not in in_use:
            raise InputError(f"no spec uses params.{key}. {suggestion(key, in_use)}")
    return tuple(specs)


def _needs(text: str, params: dict[str, float], key: str) -> bool:
    try:
        return key in text and key in signal_names(parse(text, {k: v for k, v in params.items() if k != key}))
    except RiskError:  # it stands in a window
        return True


def as_config(specs: Sequence[Spec]) -> dict[str, Any]:
    """Specs in the form of a spec file."""
    return {
        "params": {key: value for spec in specs for key, value in spec.params.items()},
        "specs": {spec.name: {"formula": spec.text, "clip": spec.clip and list(spec.clip)} for spec in specs},
    }


def check_signals(specs: Sequence[Spec], available: Iterable[str]) -> None:
    known = list(available)
    for spec in specs:
        for name in spec.signals:
            if name not in known:
                raise InputError(f"spec {spec.name!r} uses the unknown signal {name!r}. {suggestion(name, known)}")
        for name in spec.params:
            if name in known:
                raise InputError(f"the parameter {name!r} would hide the signal of that name; rename the parameter")
