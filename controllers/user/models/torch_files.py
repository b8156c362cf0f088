"""torch.export, TorchScript, state_dict and safetensors files as functions of arrays."""

import logging
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from stlrisk.sim.kit.models import Format, arguments_of, input_type, open_export, open_script, without_warnings
from stlrisk.sim.kit.modules import IsolatedModules

from .calling import Model
from .graphs import Graph, Operation, in_training_mode

_ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU, "tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "elu": nn.ELU, "gelu": nn.GELU, "silu": nn.SiLU,
    "leaky_relu": nn.LeakyReLU, "none": nn.Identity,
}  # fmt: skip
_RATES = ("p", "dropout", "dropout_p")
_FLAGS = ("train", "training")
_OWN_CLASS = "name your own class as `architecture: net.py:Net`, which is filled by name"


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


def exported_graph(program: Any, card: ModelCard) -> Graph:
    operations = {}
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            schema = getattr(node.target, "_schema", None)
            kind = schema.name.rpartition("::")[2] if schema else node.op
            operations[node.name] = Operation(kind, tuple(each.name for each in node.all_input_nodes))
            if schema:
                _refuse_training(kind, arguments_of(node), card)
    signature = program.graph_signature
    return Graph(operations, tuple(map(str, signature.user_outputs)), tuple(signature.parameters))


def scripted_graph(module: Any, card: ModelCard) -> Graph:
    """Read a TorchScript module's operations, and refuse any into which tracing has baked training mode."""
    graph = module.inlined_graph
    operations: dict[str, Operation] = {}
    for node in _nodes(graph):
        kind = node.kind().rpartition("::")[2]
        inputs = [*node.inputs(), *(value for block in node.blocks() for value in block.outputs())]
        operation = Operation(kind, tuple(value.debugName() for value in inputs))
        operations |= {value.debugName(): operation for value in node.outputs()}
        if node.kind().startswith("aten::") and node.schema() != "(no schema)":
            names = (argument.name for argument in torch._C.parse_schema(node.schema()).arguments)
            _refuse_training(kind, {name: value.toIValue() for name, value in zip(names, inputs, strict=False)}, card)
    (returned,) = graph.outputs()
    is_tuple = returned.node().kind() == "prim::TupleConstruct"
    outputs = tuple(value.debugName() for value in (returned.node().inputs() if is_tuple else [returned]))
    return Graph(operations, outputs, tuple(name for name, _ in module.named_parameters()))


def _nodes(block: Any) -> Iterator[Any]:
    for node in block.nodes():
        yield node
        for inner in node.blocks():
            yield from _nodes(inner)


def _refuse_training(kind: str, arguments: Mapping[str, Any], card: ModelCard) -> None:
    is_training = any(arguments.get(flag) is True for flag in _FLAGS)
    if is_training and "norm" in kind:
        raise in_training_mode("its batch norm uses the batch's own statistics")
    is_idle = any(arguments.get(rate) == 0 for rate in _RATES)
    if (is_training or arguments.get("dropout_p")) and not is_idle and card.mode != "sampling":
        meant = (
            ". If it is meant to draw while it drives, name a YAML file that holds `model: FILE` and `mode: sampling`"
        )
        raise in_training_mode(f"its {kind} draws random numbers", meant)


def read_safetensors(path: Path) -> dict[str, torch.Tensor]:
    try:
        from safetensors import SafetensorError
        from safetensors.torch import load
    except ImportError:
        raise ControllerError("it needs the stlrisk[safetensors] extra; run: pip install safetensors") from None
    try:
        return load(path.read_bytes())
    except SafetensorError as error:
        raise ControllerError(f"{path.name} is damaged, or is no safetensors file ({error}); save it again") from None


def in_layer_order(state: Mapping[str, torch.Tensor], widths: Sequence[int]) -> dict[str, torch.Tensor]:
    """Order a perceptron's tensors from its first layer to its last, each weight before its bias.

    Layers are ordered by the numbers in their names if these differ in nothing else, and otherwise by their shapes.
    `widths` holds the size of each layer's input.
    """
    layers = sorted({re.sub(r"(weight|bias)$", "", name) for name in state}, key=_numbers)
    is_plain = set(state) == {layer + part for layer in layers for part in ("weight", "bias")}
    if not is_plain or len(layers) != len(widths):
        raise ControllerError(
            f"its architecture has {len(widths)} layer(s), each with a weight and a bias, but the file has "
            f"{sorted(state)}; correct `architecture`, or {_OWN_CLASS}"
        )
    if not _are_numbered(layers):
        layers = _by_shape({layer: tuple(state[f"{layer}weight"].shape) for layer in layers}, widths)
    return {layer + part: state[layer + part] for layer in layers for part in ("weight", "bias")}


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]


def _are_numbered(layers: Sequence[str]) -> bool:
    patterns = {re.sub(r"\d+", "#", layer) for layer in layers}
    return len(patterns) == 1 and len({tuple(_numbers(layer)) for layer in layers}) == len(layers)


def _by_shape(shapes: Mapping[str, tuple[int, ...]], widths: Sequence[int]) -> list[str]:
    """Order layers by their shapes. Any that fit no place come last, for the caller's check of shapes to refuse."""
    alike = defaultdict(list)
    for layer, shape in shapes.items():
        alike[shape].append(layer)
    for layers in alike.values():
        if not _are_numbered(layers):
            names = [layer.rstrip(".") for layer in layers]
            raise ControllerError(f"neither names nor shapes tell the order of the layers {names}; {_OWN_CLASS}")
    ordered = [alike[shape].pop(0) for shape in zip(widths[1:], widths, strict=False) if alike[shape]]
    return ordered + [layer for layers in alike.values() for layer in layers]
