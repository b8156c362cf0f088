"""Signal temporal logic, risk measures and their confidence bounds."""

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
