"""A controller as data: everything needed to rebuild it in another process or on another machine."""

import atexit
import hashlib
import math
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from stlrisk.sim.arrays import Bools
from stlrisk.sim.errors import require
from stlrisk.sim.loop.controller import STATES

Activation = Literal["relu", "tanh", "sigmoid", "elu", "gelu", "silu", "leaky_relu", "none"]
Quantity = Literal["c_e", "theta_e", "v", "d", "theta_t_dot", "x", "y", "heading", "curvature", "steer", "path"]


@dataclass(frozen=True)
class Layers:
    """A plain multilayer perceptron."""

    hidden: tuple[int, ...]
    activation: Activation
    output_activation: Activation = "none"


@dataclass(frozen=True)
class Normalise:
    mean: tuple[float, ...]
    std: tuple[float, ...]


@dataclass(frozen=True)
class Recurrent:
    """A tensor that a model returns, and is given back at the next step. It starts as zeros."""

    output: int | str  # its place among the outputs, or its name
    shape: tuple[int | Literal["batch"], ...]
    input: str | None = None  # its name in an ONNX file

    def __post_init__(self) -> None:
        fits = self.shape.count("batch") == 1 and all(size == "batch" or size > 0 for size in self.shape)
        require(fits, "state.shape", self.shape, "sizes with the word batch in one place, as in [1, batch, 16]")


@dataclass(frozen=True)
class ModelCard:
    """How to call a model file. docs/controllers.md explains each key."""

    model: str
    architecture: Layers | str | None = None
    inputs: tuple[Literal[Quantity, "image"], ...] | None = None
    normalise: Normalise | None = None
    output: Literal["radians", "tangent", "normalised"] | None = None  # None is radians, where nothing speaks against
    max_steer_degrees: float = 70.0
    negate: tuple[Literal[Quantity, "output"], ...] = ()
    camera: tuple[int, int] | None = None
    path_distances: tuple[float, ...] = ()
    image_layout: Literal["nchw", "nhwc"] = "nchw"
    image_range: Literal["unit", "bytes"] = "unit"
    image_normalise: Normalise | None = None
    state: tuple[Recurrent, ...] = ()
    steering_output: int | str | None = None
    steering_column: int | None = None
    output_limit: float | None = None
    trained_in: Literal["make_env"] | None = None
    action: Literal["squashed", "radians"] | None = None  # of an export with `trained_in`
    vec_normalize: str | None = None
    mode: Literal["eval", "sampling"] | None = None

    def __post_init__(self) -> None:
        inputs = self.inputs or ()
        require(self.inputs != (), "inputs", self.inputs, "one or more names")
        paired = (self.camera is None) == ("image" not in inputs)
        require(paired, "camera", self.camera, "[height, width] when inputs has image, and absent otherwise")
        paired = bool(self.path_distances) == ("path" in inputs) and all(map(math.isfinite, self.path_distances))
        require(paired, "path_distances", self.path_distances, "metres when inputs has path, and absent otherwise")
        require(0 < self.max_steer_degrees < 90, "max_steer_degrees", self.max_steer_degrees, "between 0 and 90")
        require(self.output_limit is None or self.output_limit > 0, "output_limit", self.output_limit, "above 0")
        _check_normalise("normalise", self.normalise, len(self.states), "state input")
        _check_normalise("image_normalise", self.image_normalise, 3, "of red, green and blue")
        describes_image = (self.image_layout, self.image_range, self.image_normalise) != ("nchw", "unit", None)
        require("image" in inputs or not describes_image, "inputs", inputs, "a list with image, to use the image_ keys")
        is_stray = self.action and not self.trained_in
        require(not is_stray, "action", self.action, "left out of a card without trained_in")
        is_twice = self.trained_in and (self.inputs or self.normalise or self.negate or self.output)
        require(not is_twice, "trained_in", self.trained_in, "left out of a card that gives inputs, scales or units")

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of the inputs, other than the image."""
        return tuple(name for name in self.inputs or STATES if name != "image")

    @property
    def states(self) -> tuple[str, ...]:
        """A name for each column of the model's input."""
        points = range(len(self.path_distances))
        path = [f"path_{axis}_{point}" for point in points for axis in ("forward", "right")]
        return tuple(column for name in self.quantities for column in (path if name == "path" else [name]))


def _check_normalise(key: str, normalise: Normalise | None, count: int, each: str) -> None:
    if normalise is None:
        return
    for name, values in vars(normalise).items():
        fits = len(values) == count and all(map(math.isfinite, values))
        require(fits, f"{key}.{name}", values, f"{count} numbers, one for each {each}")
    require(all(std > 0 for std in normalise.std), f"{key}.std", normalise.std, "above 0")


GeneratorKind = Literal["python", "numpy", "torch", "own"]
"""A library's global generator, or one that the controller makes."""


class Site(NamedTuple):
    """A call in a controller's code that seeds a generator, with the calls of its own that led there."""

    kind: GeneratorKind
    calls: tuple[tuple[str, int, int], ...]  # the file's name, the line and the column, innermost first


@dataclass(frozen=True)
class SeedingHabits:
    """How a controller seeds its generators."""

    checked: frozenset[Site] = frozenset()  # all that the trial met
    replaced: frozenset[Site] = frozenset()  # the seed varies between loads or serves many episodes, so it is replaced
    following: frozenset[Site] = frozenset()  # the seed is itself drawn from the episode's stream
    fixed_by_init: frozenset[str | int] = frozenset()  # generators that `__init__` leaves alike in every episode


@dataclass(frozen=True)
class Behaviour:
    """What a trial showed of a user's controller."""

    answers: tuple[float | None, ...] | None = None  # to the fixed observations; None if it cannot repeat them
    draws: Literal["never", "while_driving", "on_import"] = "never"
    camera: tuple[int, int] | None = None
    uncorrected: bool = False  # it commands CARLA's steer
    seeding: SeedingHabits = SeedingHabits()
    dependence: str | None = None  # what showed that its episodes cannot be made independent
    shared_draws_in_format_2: bool = False  # that version let one of its draws serve many episodes


_Angles = np.ndarray | Sequence[float | None]  # None stands for NaN


def agree(a: _Angles, b: _Angles) -> bool:
    """Whether two lists of angles are the same, but for what float32 arithmetic may differ by."""
    return np.array(a).shape == np.array(b).shape and not differing(a, b).any()


def differing(a: _Angles, b: _Angles) -> Bools:
    close: Bools = np.isclose(np.array(a, float), np.array(b, float), rtol=1e-4, atol=1e-5, equal_nan=True)
    return ~close


@dataclass(frozen=True)
class BuiltinSettings:
    """What a built-in controller needs besides its weights."""

    state_error: float | None = None  # the error in c_e, in metres, for which a barrier keeps a margin
    speed_kmh: float | None = None  # the speed at which a barrier was trained, if not the paper's
    sees_true_c_e: bool = False  # rocbf_partial is given c_e without the camera's error

    def encoded(self) -> dict[str, bytes]:
        """The bytes to hash for each setting that is given. Stored folders hold these hashes, so 0 is not 0.0."""
        given = {name: value for name, value in vars(self).items() if value is not None and value is not False}
        return {name: b"" if value is True else repr(value).encode() for name, value in given.items()}


@dataclass(frozen=True)
class Source:
    name: str
    kind: Literal["builtin", "python", "model", "object"]
    entry: str  # a built-in name, "file.py:attribute", "module:attribute", a model's file or an object's name
    files: dict[str, bytes] = field(default_factory=dict, repr=False)  # by path relative to `folder`
    folder: str = ""
    card: ModelCard | None = None
    pickled: bytes = field(default=b"", repr=False)  # an object of the caller's
    installed: str = ""  # hashes of what it uses from outside `folder`, which does not travel with it
    installed_in_format_1: str = ""  # the part of that which format 1 knew of
    search_path: tuple[str, ...] = ()  # the caller's own folders on sys.path
    working_folder: str = ""
    behaviour: Behaviour = Behaviour()
    token: str = ""  # new for each command, so that no process serves two
    settings: BuiltinSettings = BuiltinSettings()

    @property
    def runs_users_code(self) -> bool:
        return self.card is None or isinstance(self.card.architecture, str)

    @cached_property
    def hashes(self) -> dict[str, str]:
        contents = self.files | self.settings.encoded()
        return {name: hashlib.sha256(data).hexdigest() for name, data in sorted(contents.items())}

    @cached_property
    def digest(self) -> str:
        """A hash that changes when the controller's code, weights or card do."""
        return _digest(self.entry, self.hashes, self.installed)

    def digest_as_recorded(self, recorded: Mapping[str, str], is_of_format_1: bool = False) -> str:
        """Work out the digest as a run folder of format 1 or 2 did, from only the files whose hashes it `recorded`.

        Format 1 found fewer files, and format 2 none that the controller had yet to write. A card keeps its recorded
        hash if it has only gained keys that were assumed then. The stored answers show whether those change anything.
        """
        hashes = {name: value for name, value in self.hashes.items() if name in recorded}
        for name in hashes:
            is_card = self.card is not None and name.lower().endswith((".yaml", ".yml"))
            if is_card and recorded[name] in _hashes_before_keys_were_added(self.files[name]):
                hashes[name] = recorded[name]
        return _digest(self.entry, hashes, self.installed_in_format_1 if is_of_format_1 else self.installed)

    def unpack(self) -> Path:
        """Find a folder with exactly these files in it: the original if it is at hand and unchanged, or else a copy."""
        home = Path(self.folder)
        if all((home / name).is_file() and (home / name).read_bytes() == data for name, data in self.files.items()):
            return home
        return self._copy

    @cached_property
    def _copy(self) -> Path:
        copy = Path(tempfile.mkdtemp(prefix="stlrisk-"))
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        for name, data in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(data)
        return copy


def _hashes_before_keys_were_added(card: bytes) -> set[str]:
    """Hash a card's text without each choice of the keys that earlier releases assumed."""
    texts = {card}
    for key in (b"mode", b"action", b"output", b"inputs"):
        texts |= {re.sub(rb"(?m)^%b:.*\n?([ -].*\n?)*" % key, b"", text) for text in texts}
    return {hashlib.sha256(form).hexdigest() for text in texts for form in (text, text.rstrip())}


def _digest(entry: str, hashes: dict[str, str], installed: str) -> str:
    return hashlib.sha256(repr((entry, hashes, installed)).encode()).hexdigest()
