"""ONNX files as functions of arrays."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.sim import ControllerError

from ..source import ModelCard
from .models import Model

_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}


def load_onnx(path: Path, card: ModelCard) -> list[Model]:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime
    except ImportError:
        raise ControllerError("ONNX files need the stlrisk[onnx] extra; run: pip install onnxruntime") from None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    inputs = session.get_inputs()
    outputs = session.get_outputs()
    states = card.states
    names = [item.name for item in inputs]
    by_name = set(names) <= set(states)
    if not by_name and len(inputs) != bool(states) + bool(card.camera):
        raise ControllerError(
            f"its inputs are named {names}. Export it with one input that holds the columns {list(states)}, "
            "or with one input per state, named after it"
        )
    if len(outputs) != 1:
        raise ControllerError(f"it has the outputs {[o.name for o in outputs]}; export it with the steering alone")
    for item in inputs:
        if item.type not in _TYPES:
            raise ControllerError(f"its input {item.name!r} has type {item.type}; export it for float32 or float64")
        width = item.shape[-1] if len(item.shape) in (1, 2) and not by_name else None
        if isinstance(width, int) and width != len(states):
            raise ControllerError(
                f"its input {item.name!r} has shape {item.shape}, but it is given the {len(states)} columns "
                f"{list(states)}; name a YAML file that lists its `inputs`"
            )
    unbatched = not by_name and len(inputs[0].shape) == 1

    def run(*arrays: np.ndarray) -> Any:
        given = list(arrays)
        if by_name:
            given = [arrays[0][:, states.index(i.name)].reshape(-1, *[1] * (len(i.shape) - 1)) for i in inputs]
        elif unbatched:
            given = [arrays[0][0]]
        return session.run(None, {i.name: a.astype(_TYPES[i.type]) for i, a in zip(inputs, given, strict=True)})[0]

    size = inputs[0].shape[0] if inputs[0].shape else None
    return [Model(run, 1 if unbatched else size if isinstance(size, int) else None)]
