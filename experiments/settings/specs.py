"""The named formulas that a command checks."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from stlrisk.risk import Formula, RiskError, parse
from stlrisk.risk.errors import suggestion
from stlrisk.risk.stats.measures import Support, check_range
from stlrisk.risk.stl.formula import signal_names
from stlrisk.risk.stl.monitoring.absent import skipping_absent
from stlrisk.risk.stl.syntax import statements
from stlrisk.risk.stl.syntax.parser import Scope, check_text

from ..errors import InputError
from ..user_files import read_text
from .config import Judging
from .schema import build
from .yaml_files import read_yaml

_SECTIONS = ("specs", "params", "define")


@dataclass(frozen=True)
class Spec:
    name: str
    text: str
    params: dict[str, float]  # those that the text uses
    clip: Support | None
    definitions: dict[str, str] = field(default_factory=dict)  # the subformulas and other specs that it uses
    absent: tuple[str, ...] = ()  # the signals whose missing values it passes over

    @cached_property
    def formula(self) -> Formula:
        parsed = parse(self.text, self.params, self.definitions)
        return skipping_absent(parsed, self.absent).formula if self.absent else parsed

    @cached_property
    def signals(self) -> tuple[str, ...]:
        return signal_names(self.formula)

    @property
    def names(self) -> tuple[str, ...]:
        """Its parameters and definitions, each of which would hide a signal of the same name."""
        return (*self.params, *self.definitions)

    @property
    def support(self) -> Support | None:
        """The range of the cost."""
        return None if self.clip is None else (0.0 - self.clip[1], 0.0 - self.clip[0])

    @property
    def label(self) -> str:
        meanings = [f"{name} = ({text.strip()})" for name, text in self.definitions.items()]
        meanings += [f"{name} = {value:g}" for name, value in self.params.items()]
        return f"{self.text.strip()}  with {', '.join(meanings)}" if meanings else self.text.strip()

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the tree, since a deep one would overflow pickle's stack.
        return Spec, (self.name, self.text, self.params, self.clip, self.definitions, self.absent)


@dataclass(frozen=True)
class _Entry:
    formula: str
    clip: tuple[float, float] | None = None
    define: dict[str, str] = field(default_factory=dict)  # as a run's record keeps them; the whole file shares them


@dataclass(frozen=True)
class _File:
    specs: dict[str, _Entry | str]
    params: dict[str, float] = field(default_factory=dict)
    clip: tuple[float, float] | None = None
    define: dict[str, str] = field(default_factory=dict)


def load_specs(config: Judging) -> tuple[Spec, ...]:
    if config.formula is not None and config.spec_file:
        raise InputError("give either formula or spec_file, not both")
    if config.formula and config.formula.endswith((".yaml", ".yml", ".stl")) and not re.search("[<>=]", config.formula):
        raise InputError(f"formula takes the text of one formula; for a file, give spec_file={config.formula}")
    origin = ""
    data = config.specs
    if config.formula is not None:
        data = {"specs": {"formula": config.formula}, "params": config.params}
    elif config.spec_file:
        origin = f"{config.spec_file}: "
        path = Path(config.spec_file).expanduser()
        data = _read_rtamt(path, config.params) if path.suffix.lower() == ".stl" else _read_yaml_specs(path)
    try:
        return _specs(build(_File, data), config)
    except (InputError, RiskError) as error:
        raise InputError(f"{origin}{error}") from None


def _read_rtamt(path: Path, overrides: dict[str, float]) -> dict[str, Any]:
    """Read an RTAMT file. Constants are parameters. An assertion is a spec, or a definition if another uses it."""
    text = read_text(path)
    if re.search(r"^\w+:\s", statements.COMMENT.sub("", text), re.MULTILINE):  # YAML, whatever the file is called
        return _read_yaml_specs(path)
    try:
        check_text(text)
        declared = statements.split(text, statements.without_comments(text))
        params = {name: value for name, value in overrides.items() if name not in declared.constants}
        parts = Scope(params, {}).assertions(text)
        used = {name for part in parts for name in part.uses}
        judged = {part.name or declared.title or path.stem: part for part in parts if part.name not in used}
        for part in judged.values():
            part.formula()
    except RiskError as error:
        raise InputError(f"{path}: {error}") from None
    if len(judged) + len(used) < len(parts):
        raise InputError(f"{path}: give each assertion a name of its own, as in `safe = always(x < 1)`")
    return {
        "params": declared.constants,
        "define": {part.name: part.text for part in parts if part.name in used},
        "specs": {name: part.text for name, part in judged.items()},
    }


def _read_yaml_specs(path: Path) -> dict[str, Any]:
    data = read_yaml(path)
    for section in _SECTIONS:
        if section in data and data[section] is None:  # all of its lines may be commented out
            data[section] = {}
    _refuse_misplaced_keys(path, data)
    if "specs" in data:
        return data
    # The names may stand at the top, and one of them may be "define".
    shared: dict[str, Any] = {key: data.pop(key) for key in ("params", "clip") if key in data}
    if isinstance(data.get("define"), dict) and "formula" not in data["define"]:
        shared["define"] = data.pop("define")
    return {"specs": data, **shared}


def _refuse_misplaced_keys(path: Path, data: dict[str, Any]) -> None:
    """Name the usual slips in a spec file's layout, for which the message about a wrong type would be no help."""
    specs = data.get("specs")
    if isinstance(specs, list | str):
        raise InputError(f"{path}: give each spec a name, on a line of its own under `specs:`, as in `lane: G(x < 2)`")
    if isinstance(specs, dict) and isinstance(specs.get("clip"), list):
        raise InputError(f"{path}: `clip:` goes at the start of a line, or under a spec's name beside its `formula:`")
    for key, value in data.items():
        is_a_section = isinstance(value, dict) and not value.keys() & {"formula", "clip"}
        if is_a_section and key not in _SECTIONS:
            raise InputError(f"{path}: {key!r} is no section, and has no `formula:`. {suggestion(key, _SECTIONS)}")


def _specs(file: _File, config: Judging) -> tuple[Spec, ...]:
    if not file.specs:
        raise InputError("there are no specs; list them under `specs:`, one `name: formula` to a line")
    params = file.params | config.params
    entries = {name: _Entry(item) if isinstance(item, str) else item for name, item in file.specs.items()}
    scope = _scope(file.define, entries, params)
    specs = []
    signals: list[str] = []
    for name, entry in entries.items():
        clip = config.clip or entry.clip or file.clip
        try:
            formula = scope.formula(entry.formula)
            definitions = scope.definitions_in(entry.formula)
            used = {key: value for key, value in params.items() if _uses_param(entry.formula, params, definitions, key)}
            spec = Spec(name, entry.formula, used, clip and check_range("clip", clip), definitions)
        except RiskError as error:
            raise InputError(f"spec {name!r}: {error}") from None
        if clip and not clip[0] <= 0 <= clip[1]:
            raise InputError(f"spec {name!r}: clip {list(clip)} must include 0, or clipping would change who is safe")
        signals += signal_names(formula)
        if not signal_names(formula):
            raise InputError(f"spec {name!r} reads no signal, so it says nothing about the traces")
        specs.append(spec)
    _refuse_hidden_signals(specs, signals)
    in_use = [key for spec in specs for key in spec.params]
    for key in config.params:
        if key not in in_use:
            raise InputError(f"no spec uses params.{key}. {suggestion(key, in_use)}")
    return tuple(specs)


def _scope(shared: dict[str, str], entries: Mapping[str, _Entry], params: dict[str, float]) -> Scope:
    """Collect the file's names. Each must have one meaning, and even an unused definition must be readable."""
    texts = {name: entry.formula for name, entry in entries.items()}
    for name in shared:
        if name in texts:
            raise InputError(f"{name!r} is both a spec and a definition; rename one of them")
    meanings = texts | shared
    for owner, entry in entries.items():
        for name, text in entry.define.items():
            if meanings.setdefault(name, text) != text:
                raise InputError(f"spec {owner!r} defines {name!r}, which already means something else; rename it")
    definitions = {name: text for name, text in meanings.items() if name not in texts}
    scope = Scope(params, definitions, texts if len(meanings) > 1 else {})  # a lone spec has no other to name
    for name in definitions:
        scope.look_up(name)
    return scope


def _refuse_hidden_signals(specs: Sequence[Spec], signals: Sequence[str]) -> None:
    for spec in specs:
        for name in spec.definitions:
            if name in signals:
                raise InputError(
                    f"spec {spec.name!r} uses {name!r}, which names both a formula and a signal; rename the formula"
                )


def _uses_param(text: str, params: dict[str, float], definitions: dict[str, str], key: str) -> bool:
    if not any(key in each for each in (text, *definitions.values())):
        return False
    others = {name: value for name, value in params.items() if name != key}
    try:
        return key in signal_names(parse(text, others, definitions))
    except RiskError:  # it stands in a window
        return True


def as_config(specs: Sequence[Spec]) -> dict[str, Any]:
    """Write specs as the data of a spec file."""
    entries: dict[str, dict[str, Any]] = {}
    for spec in specs:
        entries[spec.name] = {"formula": spec.text, "clip": spec.clip and list(spec.clip)}
        if spec.definitions:
            entries[spec.name]["define"] = dict(spec.definitions)
    return {"params": {key: value for spec in specs for key, value in spec.params.items()}, "specs": entries}


def check_signals(specs: Sequence[Spec], available: Iterable[str]) -> None:
    known = list(available)
    _refuse_hidden_signals(specs, known)
    for spec in specs:
        for name in spec.signals:
            if name not in known and name != spec.name and any(name == other.name for other in specs):
                raise InputError(
                    f"spec {spec.name!r} uses the spec {name!r} as a value, but it is a condition; use it on its own, "
                    f"as in G({name})"
                )
            if name not in known:
                raise InputError(f"spec {spec.name!r} uses the unknown signal {name!r}. {suggestion(name, known)}")
        for name in spec.params:
            if name in known:
                raise InputError(f"the parameter {name!r} would hide the signal of that name; rename the parameter")
