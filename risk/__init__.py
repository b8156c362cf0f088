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
    from .stl.diagnosis.explanation import Explanation, explain
    from .stl.formula import Formula
    from .stl.monitoring.horizon import future_length, past_length
    from .stl.monitoring.monitor import robustness, robustness_signal, satisfies
    from .stl.syntax.parser import parse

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

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import a public name on first use, so that an error can be raised without waiting for Numba."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        without_numba = (".errors", ".stl.syntax.parser", ".stl.monitoring.horizon")
        without_scipy = (".stats.measures", ".exact", ".stl.monitoring.monitor", ".stl.diagnosis.explanation")
        by_cost = (*without_numba, *without_scipy, ".stats.decisions", ".stats.bounds", ".stats.sequential")
        modules = (import_module(module, __name__) for module in by_cost)
        return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
