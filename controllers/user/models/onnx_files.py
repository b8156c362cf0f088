"""ONNX files as functions of arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.controllers.card import ModelCard
from stlrisk.sim import ControllerError
from stlrisk.sim.kit.models import open_onnx

from .calling import Model
from .graphs import Graph, Operation, in_training_mode

_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}
_BYTES = "tensor(uint8)"


def load_onnx(path: Path, card: ModelCard) -> list[Model]:
    try:
        session = open_onnx(str(path))
    except ImportError:
        raise ControllerError("ONNX files need the stlrisk[onnx] extra; run: pip install onnxruntime") from None
    inputs, carried = _plain_and_recurrent(session.get_inputs(), card)
    outputs = [item.name for item in session.get_outputs()]
    gives_bytes = card.image_range == "bytes" and not card.image_normalise
    types: dict[str, Any] = _TYPES | ({_BYTES: np.uint8} if gives_bytes else {})
    states = card.states
    names = [item.name for item in inputs]
    by_name = set(names) <= set(states)
    if not by_name and len(inputs) != bool(states) + bool(card.camera):
        raise ControllerError(
            f"its inputs are named {names}. Export it with one input that holds the columns {list(states)}, "
            "or with one input per state, named after it"
        )
    for item in (*inputs, *carried):
        if item.type not in types or (item.type == _BYTES and len(item.shape) != 4):
            raise ControllerError(
                f"its input {item.name!r} has type {item.type}; export it for float32 or float64, or for an image of "
                "bytes, write `image_range: bytes` in its card"
            )
    for item in inputs:
        width = item.shape[-1] if len(item.shape) in (1, 2) and not by_name else None
        if isinstance(width, int) and width != len(states):
            raise ControllerError(
                f"its input {item.name!r} has shape {item.shape}, but it is given the {len(states)} columns "
                f"{list(states)}; name a YAML file that lists its `inputs`"
            )
    unbatched = not by_name and len(inputs[0].shape) == 1

    def run(*arrays: np.ndarray) -> Any:
        plain = len(arrays) - len(carried)
        given = list(arrays[:plain])
        if by_name:
            given = [arrays[0][:, states.index(i.name)].reshape(-1, *[1] * (len(i.shape) - 1)) for i in inputs]
        elif unbatched:
            given = [arrays[0][0]]
        pairs = zip([*inputs, *carried], [*given, *arrays[plain:]], strict=True)
        feed = {item.name: array.astype(types[item.type]) for item, array in pairs}
        return dict(zip(outputs, session.run(None, feed), strict=True))

    size = inputs[0].shape[0] if inputs[0].shape else None
    batch = 1 if unbatched else size if isinstance(size, int) else None
    return [Model(run, batch, _graph(path.read_bytes()), is_beyond_seeding=True)]


def _plain_and_recurrent(inputs: list[Any], card: ModelCard) -> tuple[list[Any], list[Any]]:
    """The inputs that observations fill, and those of the card's `state`, in its order."""
    by_name = {item.name: item for item in inputs}
    wanted = [state.input for state in card.state]
    if len(set(wanted) & set(by_name)) != len(wanted):
        raise ControllerError(f"each entry of `state` needs an `input` of its own from {list(by_name)}, not {wanted}")
    return [item for item in inputs if item.name not in wanted], [by_name[name] for name in wanted]


def _graph(model: bytes) -> Graph:
    """Read the operations, which onnxruntime does not show, and refuse batch norm in training mode."""
    (graph,) = _fields(model, 7)  # the numbers are those of the fields in onnx.proto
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


def _fields(message: bytes, number: int) -> list[bytes]:
    """List a protobuf message's strings or messages that have this field number, without its schema."""
    from google.protobuf import empty_pb2, unknown_fields

    fields = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(message))
    return [field.data for field in fields if field.field_number == number]
