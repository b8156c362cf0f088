"""A model's operations in one form for every format, and what they show of its mode and its scaling."""

import re
from collections.abc import Iterator, Mapping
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
        """Whether tanh or a sigmoid stands between the last layer and this output. If there is none such, any."""
        if isinstance(output, int):
            waiting = list(self.outputs[output : output + 1] or self.outputs)
        else:
            waiting = [output] if output in self.outputs else list(self.outputs)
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


def onnx_graph(model: bytes) -> Graph:
    """Read from protobuf's encoding, since onnxruntime shows no operations. Refuses batch norm in training mode."""
    (graph,) = _fields(model, 7)
    operations: dict[str, Operation] = {}
    for node in _fields(graph, 1):
        operation = Operation(_texts(node, 4)[0].lower(), _texts(node, 1))
        operations |= dict.fromkeys(_texts(node, 2), operation)
        is_on = (b"\x0a\x0dtraining_mode\x18\x01" in attribute for attribute in _fields(node, 5))
        if operation.kind == "batchnormalization" and (len(_texts(node, 2)) > 1 or any(is_on)):
            raise in_training_mode("its batch norm uses the batch's own statistics")
    outputs = tuple(_texts(value, 1)[0] for value in _fields(graph, 12))
    weights = tuple(name for tensor in _fields(graph, 5) for name in _texts(tensor, 8))
    return Graph(operations, outputs, weights)


def _texts(message: bytes, number: int) -> tuple[str, ...]:
    return tuple(field.decode(errors="replace") for field in _fields(message, number))


def _fields(message: bytes, number: int) -> Iterator[bytes]:
    """A protobuf message's strings or messages that have this field number."""
    place = 0
    while place < len(message):
        key, place = _varint(message, place)
        found, wire_type = divmod(key, 8)
        if wire_type == 0:
            _, place = _varint(message, place)
        elif wire_type == 2:
            size, place = _varint(message, place)
            if found == number:
                yield message[place : place + size]
            place += size
        else:
            place += 8 if wire_type == 1 else 4


def _varint(message: bytes, place: int) -> tuple[int, int]:
    """The number that starts at `place`, and the place after it."""
    value = shift = 0
    while True:
        byte = message[place]
        value |= (byte & 0x7F) << shift
        place += 1
        shift += 7
        if byte < 0x80:
            return value, place
