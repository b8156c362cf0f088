"""torch.export, TorchScript and state_dict files as functions of arrays."""

import logging
import re
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from stlrisk.controllers.card import Layers, ModelCard
from stlrisk.sim import ControllerError
from stlrisk.sim.kit.models import Format, input_type, open_export, open_script, without_warnings
from stlrisk.sim.kit.modules import IsolatedModules

from .calling import Model
from .graphs import Graph, in_training_mode
from .safetensors_files import in_layer_order, read_safetensors
from .torch_graphs import exported_graph, scripted_graph

_ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "elu": nn.ELU, "gelu": nn.GELU, "silu": nn.SiLU,
    "leaky_relu": nn.LeakyReLU, "none": nn.Identity,
}  # fmt: skip


def load_torch(path: Path, found: Format, card: ModelCard, modules: IsolatedModules) -> list[Model]:
    """Load a file, and list the ways to call it, fastest first."""
    with without_warnings():
        if found is Format.TORCH_EXPORT:
            return _exported(path, card)
        if found is Format.TORCHSCRIPT:
            return [_scripted(path, card)]
        return [_eager(path, card, modules)]


def _scripted(path: Path, card: ModelCard) -> Model:
    """Load a TorchScript module. If it was saved in training mode, it needs `mode` unless .eval() changes nothing."""
    module = open_script(str(path))
    graph = scripted_graph(module, card)
    is_in_doubt = card.mode is None and any(getattr(part, "training", False) for part in module.modules())
    model = Model(_on_arrays(module if card.mode == "sampling" else module.eval()), None, graph)
    if not is_in_doubt:
        return model
    as_saved = _on_arrays(open_script(str(path)))

    def run_in_both_modes(*arrays: np.ndarray) -> Any:
        with torch.random.fork_rng(devices=[]):  # so that both get the same random numbers
            evaluated = model.run(*arrays)
        try:
            torch.testing.assert_close(as_saved(*arrays), evaluated, equal_nan=True)
        except Exception:
            fix = ", or name a YAML file that holds `model: FILE` and `mode: eval`"
            raise in_training_mode("it is scripted", fix) from None
        return evaluated

    return replace(model, run_checking_mode=run_in_both_modes)


def _eager(path: Path, card: ModelCard, modules: IsolatedModules) -> Model:
    """Load a state_dict. It records no mode, so it is run after .eval()."""
    if card.mode == "sampling":
        raise ControllerError("a state_dict is always run after .eval(); remove `mode` from its card")
    module = _from_state_dict(path, card, modules).eval()
    graph = None  # only the scaling of a Stable-Baselines3 policy needs one
    if card.trained_in or Graph({}, (), tuple(module.state_dict())).is_of_stable_baselines3:
        with suppress(Exception):
            traced = torch.jit.trace(module, torch.zeros(2, len(card.states)), check_trace=False)
            graph = scripted_graph(traced, replace(card, mode="sampling"))
    return Model(_on_arrays(module), None, graph)


def _on_arrays(module: Any, dtype: torch.dtype | None = None) -> Callable[..., Any]:
    """Wrap a module so that it takes NumPy arrays, as tensors of `dtype` or else of its parameters' type."""
    dtype = dtype or input_type(module)

    def run(*arrays: np.ndarray) -> Any:
        with torch.no_grad():
            return module(*(torch.from_numpy(array).to(dtype) for array in arrays))

    return run


def _exported(path: Path, card: ModelCard) -> list[Model]:
    """Load a torch.export program. One that was exported for a single car is vectorised, for speed."""
    _refuse_other_devices(path)
    logging.getLogger("torch.export").setLevel(logging.ERROR)
    program, example = open_export(str(path))
    graph = exported_graph(program, card)
    module = program.module()
    if example.ndim == 1:
        return [Model(_on_arrays(torch.vmap(module), example.dtype), None, graph)]

    def mapped(*tensors: torch.Tensor) -> Any:
        return torch.vmap(module)(*(tensor[:, None] for tensor in tensors)).flatten(1)

    size = example.shape[0] if isinstance(example.shape[0], int) else None
    plain = Model(_on_arrays(module, example.dtype), size, graph)
    return [Model(_on_arrays(mapped, example.dtype), None, graph), plain] if size == 1 else [plain]


def _refuse_other_devices(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        text = b"".join(archive.read(name) for name in archive.namelist() if name.endswith(".json"))
    if devices := set(re.findall(rb'"(?:as_)?device":\s*{\s*"type":\s*"(\w+)"', text)) - {b"cpu", b"meta"}:
        raise ControllerError(
            f"it was exported on {min(devices).decode()}, and models are run on the CPU. Export it again, with "
            ".cpu() on the model and on its example inputs"
        )


def _read_state_dict(path: Path) -> Mapping[str, torch.Tensor]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:
        raise ControllerError(
            f"{path.name} is a pickled module, or is damaged. Unpickling runs arbitrary code, so export it instead: "
            "torch.export.save(torch.export.export(model.eval(), (torch.zeros(1, 5),)), 'mine.pt2')"
        ) from None
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    if not isinstance(state, Mapping) or not all(isinstance(value, torch.Tensor) for value in state.values()):
        raise ControllerError(f"{path.name} is not a state_dict; save one with torch.save(model.state_dict(), ...)")
    return state


def _from_state_dict(path: Path, card: ModelCard, modules: IsolatedModules) -> nn.Module:
    is_safetensors = path.suffix.lower() == ".safetensors"
    state = read_safetensors(path) if is_safetensors else _read_state_dict(path)
    if card.architecture is None:
        raise ControllerError(
            f"{path.name} is a state_dict, which needs its architecture. Name a YAML file instead, holding "
            f"`model: {path.name}` and, for example, `architecture: {{hidden: [32, 16], activation: tanh}}`"
        )
    if isinstance(card.architecture, Layers):
        if is_safetensors:
            state = in_layer_order(state, [len(card.states), *card.architecture.hidden])
        return _perceptron(state, card.architecture, len(card.states), card.steering_column is not None)
    module: nn.Module = modules.load(card.architecture)()
    module.load_state_dict(state)
    return module


def _perceptron(state: Mapping[str, torch.Tensor], layers: Layers, inputs: int, is_wide: bool) -> nn.Module:
    """Build a perceptron, and fill its layers in the order in which they were saved, whatever their names."""
    outputs = list(state.values())[-1].numel() if is_wide and state else 1
    linears = [nn.Linear(a, b) for a, b in pairwise([inputs, *layers.hidden, outputs])]
    activations = [layers.activation] * len(layers.hidden) + [layers.output_activation]
    module = nn.Sequential(*(m for a, b in zip(linears, activations, strict=True) for m in (a, _ACTIVATIONS[b]())))
    wanted, found = ([tuple(t.shape) for t in tensors.values()] for tensors in (module.state_dict(), state))
    if wanted != found:
        raise ControllerError(
            f"{inputs} inputs and hidden layers {list(layers.hidden)} need tensors {wanted}, but the file has {found}; "
            "correct `inputs` or `architecture`, or name your own class as `architecture: net.py:Net`"
        )
    module.load_state_dict(dict(zip(module.state_dict(), state.values(), strict=True)))
    return module
