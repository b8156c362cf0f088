"""Signal temporal logic, risk measures and their confidence bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import FormulaError, RiskError, SignalError
    from .exact import exact_from_markov_chain, exact_from_parameters, exact_from_signals
    from .stats.bounds import (
        Bounds,
        cvar_bounds,
        episodes_needed,
        mean_bounds,
        risk_bounds,
        satisfaction_bounds,
        var_bounds,
    )
    from .stats.decisions import Ranking, compare
    from .stats.measures import Distribution, cost
    from .stats.sequential import Looks
    from .stl.explanation import Explanation, explain
    from .stl.formula import Formula
    from .stl.horizon import future_length, past_length
    from .stl.monitor import robustness, robustness_signal, satisfies
    from .stl.parser import parse

__all__ = [
    "Bounds",
    "Distribution",
    "Explanation",
    "Formula",
    "FormulaError",
    "Looks",
    "Ranking",
    "RiskError",
    "SignalError",
    "compare",
    "cost",
    "cvar_bounds",
    "episodes_needed",
    "exact_from_markov_chain",
    "exact_from_parameters",
    "exact_from_signals",
    "explain",
    "future_length",
    "mean_bounds",
    "parse",
    "past_length",
    "risk_bounds",
    "robustness",
    "robustness_signal",
    "satisfaction_bounds",
    "satisfies",
    "var_bounds",
]

_HOMES = {
    "Bounds": "stats.bounds",
    "Distribution": "stats.measures",
    "Explanation": "stl.explanation",
    "Formula": "stl.formula",
    "FormulaError": "errors",
    "Looks": "stats.sequential",
    "Ranking": "stats.decisions",
    "RiskError": "errors",
    "SignalError": "errors",
    "compare": "stats.decisions",
    "cost": "stats.measures",
    "cvar_bounds": "stats.bounds",
    "episodes_needed": "stats.bounds",
    "exact_from_markov_chain": "exact",
    "exact_from_parameters": "exact",
    "exact_from_signals": "exact",
    "explain": "stl.explanation",
    "future_length": "stl.horizon",
    "mean_bounds": "stats.bounds",
    "parse": "stl.parser",
    "past_length": "stl.horizon",
    "risk_bounds": "stats.bounds",
    "robustness": "stl.monitor",
    "robustness_signal": "stl.monitor",
    "satisfaction_bounds": "stats.bounds",
    "satisfies": "stl.monitor",
    "var_bounds": "stats.bounds",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Imports on first use, so that an error can be raised without waiting for Numba."""
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
