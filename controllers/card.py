"""The model card: what a user's YAML file says of a model's inputs and outputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from stlrisk.sim.errors import require
from stlrisk.sim.loop.commands import ACCELERATION, PEDALS, SPEED
from stlrisk.sim.loop.controller import STATES
from stlrisk.sim.scene.mount import Mount

Activation = Literal["relu", "tanh", "sigmoid", "elu", "gelu", "silu", "leaky_relu", "none"]
Quantity = Literal["c_e", "theta_e", "v", "d", "theta_t_dot", "x", "y", "heading", "curvature", "steer", "path"]
_CARLAS_DEGREES = 70.0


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
    """How to call a model file. docs/models.md explains each key."""

    model: str
    architecture: Layers | str | None = None
    inputs: tuple[Literal[Quantity, "image"], ...] | None = None
    normalise: Normalise | None = None
    output: Literal["radians", "tangent", "normalised"] | None = None  # None is radians, where nothing speaks against
    max_steer_degrees: float = _CARLAS_DEGREES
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
    outputs: tuple[Literal["steer", "throttle", "brake", "acceleration", "speed"], ...] = ("steer",)
    pedals: Literal["as_given", "clipped", "squashed"] = "as_given"
    camera_mount: Mount | None = None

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
        require(self.camera is not None or not self.camera_mount, "camera", None, "given, to use camera_mount")
        self._check_outputs()

    def _check_outputs(self) -> None:
        names = set(self.outputs)
        is_a_command = "steer" in names and any(names <= set(kind) for kind in (PEDALS, ACCELERATION, SPEED))
        rule = "steer, with throttle and brake, or acceleration, or speed, each once and in the model's order"
        require(is_a_command and len(names) == len(self.outputs), "outputs", self.outputs, rule)
        is_twice = len(names) > 1 and self.steering_column is not None
        require(not is_twice, "steering_column", self.steering_column, "left out of a card that lists its outputs")
        is_stray = self.pedals != "as_given" and not names & set(PEDALS[1:])
        require(not is_stray, "pedals", self.pedals, "left out of a card whose outputs have no throttle or brake")

    def likely_slips(self) -> Iterator[str]:
        """Say where the card is valid, but probably does not do what its author meant."""
        if "steer" in self.negate and "steer" not in self.quantities:
            yield "negate lists steer, which is no input, so nothing is flipped. To flip the steering, list output."
        if self.max_steer_degrees != _CARLAS_DEGREES and self.output != "normalised":
            yield "max_steer_degrees has no effect without `output: normalised`. To clip the angle, use output_limit."
        elif self.max_steer_degrees < math.pi / 2:
            yield f"max_steer_degrees is {self.max_steer_degrees:g}, which looks like radians. Give it in degrees."
        if self.image_normalise:
            largest = max(self.image_normalise.mean)
            if self.image_range == "unit" and largest > 1:
                yield "image_normalise has a mean above 1, but pixels run from 0 to 1. Add `image_range: bytes`."
            if self.image_range == "bytes" and 0 < largest <= 1:
                yield "image_normalise has means of at most 1, but pixels run to 255. Remove `image_range: bytes`."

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
