"""A model's operations, in one form for every file format, to tell where it came from and how it scales its output."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stlrisk.sim import ControllerError

_LAYER = re.compile(r"gemm|matmul|linear|addmm|^mm$|conv")
_SQUASH = re.compile(r"tanh_?|sigmoid_?")
_OF_SB3 = re.compile(r"action_net|mlp_extractor|latent_pi|actor[._/]mu")


class Operation(NamedTuple):
    kind: str  # in lower case, without its library's prefix
    inputs: tuple[str, ...]


@dataclass(frozen=True)
class Graph:
    operations: Mapping[str, Operation]  # by the name of each value that they give
    outputs: tuple[str, ...]
    weights: tuple[str, ...]  # their names

    @property
    def is_of_stable_baselines3(self) -> bool:
        return any(map(_OF_SB3.search, self.weights))

    def squashes(self, output: int | str) -> bool:
        """Whether tanh or a sigmoid follows the last layer on the way to this output, or to any if it is unknown."""
        waiting = [name for place, name in enumerate(self.outputs) if output in (place, name)] or list(self.outputs)
        for value in waiting:  # it grows meanwhile
            operation = self.operations.get(value)
            if operation is None or _LAYER.search(operation.kind):
                continue
            if _SQUASH.fullmatch(operation.kind):
                return True
            waiting += [name for name in operation.inputs if name not in waiting]
        return False


def in_training_mode(evidence: str, otherwise: str = "") -> ControllerError:
    return ControllerError(
        f"it was saved in training mode ({evidence}), so it does not steer as the trained network would. Call .eval() "
        f"on it and export it again{otherwise}"
    )
