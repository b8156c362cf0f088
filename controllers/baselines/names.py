"""The baselines as built-in controllers, and the arguments that set their gains."""

import math
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from stlrisk.sim import Controller
from stlrisk.sim.errors import require

from ..source import Source

_PURSUIT = {"look_ahead": "LEAST_LOOK_AHEAD", "look_ahead_time": "LOOK_AHEAD_TIME"}
BASELINES = {
    "pure_pursuit": _PURSUIT,
    "stanley": {"k": "GAIN", "softening": "SOFTENING"},
    "lqr": {"q_c_e": "Q", "q_theta_e": "Q", "r": "R"},
    "speed_planner": _PURSUIT | {"cornering": "CORNERING", "slowing": "SLOWING", "speeding_up": "SPEEDING_UP"},
}
"""Each one's arguments, with the constant in its file that each sets."""
COMMANDING_SPEED = ("speed_planner",)
_MAY_BE_ZERO = ("look_ahead_time", "k", "softening", "q_theta_e")
_LEAST, _MOST = 0.01, 1e6


def baseline_source(name: str) -> Source:
    """Its code is part of its digest, so a run folder never mixes two versions."""
    path = Path(__file__).with_name(f"{name}.py")
    return Source(name, "builtin", name, {path.name: path.read_bytes()})


def load_baseline(source: Source) -> Controller:
    """Get its function, or a copy with other constants. The files cannot change, since folders hold their hashes."""
    constants = dict(vars(import_module(f".{source.entry}", __package__)))
    law: FunctionType = constants["drive" if source.entry in COMMANDING_SPEED else "steer"]
    if not source.arguments:
        return law
    for name, value in source.arguments.items():
        least = 0 if name in _MAY_BE_ZERO else _LEAST
        is_possible = type(value) in (int, float) and math.isfinite(value) and least <= value <= _MOST
        require(is_possible, f"controller_args.{name}", value, f"a number from {least} to a million")
    if source.entry == "lqr":
        constants["GAINS"] = _lqr_gains(constants, **source.arguments)
    else:
        constants |= {BASELINES[source.entry][name]: value for name, value in source.arguments.items()}
    return FunctionType(law.__code__, constants)


def _lqr_gains(lqr: Mapping[str, Any], q_c_e: float = 1.0, q_theta_e: float = 1.0, r: float = 1.0) -> np.ndarray:
    from scipy.linalg import solve_continuous_are

    steering_cost = r * lqr["R"]
    cost_to_go = solve_continuous_are(lqr["A"], lqr["B"], lqr["Q"] * [q_c_e, q_theta_e], steering_cost)
    gains: np.ndarray = np.linalg.solve(steering_cost, lqr["B"].T @ cost_to_go)[0]
    return gains
