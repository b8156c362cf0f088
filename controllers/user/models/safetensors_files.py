"""safetensors files, which keep their tensors' names but not their order."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from stlrisk.sim import ControllerError

_OWN_CLASS = "name your own class as `architecture: net.py:Net`, which is filled by name"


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
