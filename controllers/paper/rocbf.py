"""The authors' own two barriers, from the user's clone of arobey1/RO-CBF. They have no licence, so we ship neither."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from stlrisk.sim import ControllerError

from ..source import Source
from .barrier import BarrierFilter, CarModel
from .layers import Layer

CLONE = "git clone https://github.com/arobey1/RO-CBF"
FILES = {
    "rocbf_full": "old_trained_results/0720/results-less-robust-low-margins-all-data/trained_cbf.npy",
    "rocbf_partial": "old_trained_results/0922/trained_cbf.npy",
}
"""The two barriers that their CARLA scripts load. Despite the suffix, they are pickles."""

_LARGEST_FILE = 1 << 20
_SHAPES = {"linear": (4, 32), "linear_1": (32, 16), "linear_2": (16, 1)}
_OUR_ORDER = [0, 2, 1, 3]  # their inputs are c_e, v, theta_e, d
_THEIR_MODEL = CarModel(delta_f=0.1, delta_g=0.1, extra_acceleration=3.37387 - 3.7387)
_FULL_LEVEL = 0.03  # their CBF full keeps h above this
_PARTIAL_MARGIN = 0.1


def rocbf_source(name: str, clone: str | None) -> Source:
    if clone is None:
        raise ControllerError(f"{name} needs the authors' files; run `{CLONE}`, and add rocbf=RO-CBF")
    path = Path(clone).expanduser() / FILES[name]
    if not path.is_file():
        raise ControllerError(f"rocbf={clone} has no {FILES[name]}; give the folder that `{CLONE}` makes")
    with path.open("rb") as file:
        data = file.read(_LARGEST_FILE)
    _read_layers(data, str(path))
    return Source(name, "builtin", name, {"trained_cbf.npy": data})


class AuthorsFilter(BarrierFilter):
    """A barrier filter that steers as the authors' did: it sends angle / 70 degrees as CARLA's steer, uncorrected."""

    output = "uncorrected"
    has_camera_error = False  # whether the simulator should add a model of their camera's error to c_e


def load_rocbf(source: Source) -> AuthorsFilter:
    (weight, bias), second, (last_weight, last_bias) = _read_layers(source.files["trained_cbf.npy"], source.name)
    first = np.ascontiguousarray(weight[:, _OUR_ORDER]), bias
    if source.entry == "rocbf_full":
        return AuthorsFilter(first, second, (last_weight, last_bias - np.float32(_FULL_LEVEL)), _THEIR_MODEL)
    partial = AuthorsFilter(first, second, (last_weight, last_bias), _THEIR_MODEL._replace(margin=_PARTIAL_MARGIN))
    partial.has_camera_error = not source.settings.sees_true_c_e
    return partial


class _Placeholder:
    """Takes the place of a NumPy array or dtype while unpickling, and only stores what the pickle gives it."""

    state: Any = None

    def __init__(self, *arguments: object) -> None:
        self.arguments = arguments

    def __setstate__(self, state: object) -> None:
        self.state = state


class _Reader(pickle.Unpickler):
    """An unpickler that builds only dictionaries and placeholders, and imports nothing."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("haiku._src.data_structures", "FlatMapping"):
            return lambda layers: layers
        numpys = ("numpy", "numpy.core.multiarray", "numpy._core.multiarray")
        if module in numpys and name in ("_reconstruct", "ndarray", "dtype"):
            return lambda *arguments: _Placeholder(*arguments)
        raise pickle.UnpicklingError(f"it names {module}.{name}")


def _read_layers(data: bytes, what: str) -> list[Layer]:
    try:
        stream = io.BytesIO(data)
        tree = _Reader(stream).load()
        if stream.read(1) or set(tree) != set(_SHAPES) or any(set(tree[name]) != {"w", "b"} for name in tree):
            raise pickle.UnpicklingError("it holds something other than their three layers")
        return [
            (np.ascontiguousarray(_array(tree[name]["w"], shape).T), _array(tree[name]["b"], shape[1:]))
            for name, shape in _SHAPES.items()
        ]
    except Exception as error:
        raise ControllerError(
            f"{what} is not one of the authors' barriers ({str(error)[:100]}), and nothing in it was run; clone again"
        ) from None


def _array(pickled: _Placeholder, shape: tuple[int, ...]) -> np.ndarray:
    _, found_shape, dtype, is_fortran, raw = pickled.state
    if found_shape != shape or dtype.arguments[0] != "f4" or dtype.state[1] != "<" or not isinstance(raw, bytes):
        raise pickle.UnpicklingError(f"a layer is not {shape} in float32")
    array = np.frombuffer(raw, "<f4").reshape(shape, order="F" if is_fortran else "C").astype(np.float32)
    if not np.isfinite(array).all():
        raise pickle.UnpicklingError("a weight is not finite")
    return array
