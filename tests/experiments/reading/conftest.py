import pytest

from stlrisk.experiments.commands.user_logs import score_logs
from stlrisk.experiments.settings import overrides
from stlrisk.experiments.settings.compose import compose
from stlrisk.experiments.settings.config import ScoreConfig
from stlrisk.experiments.settings.schema import build
from stlrisk.experiments.settings.specs import load_specs


@pytest.fixture
def evidence(cases):
    """Scores logs without writing results. The formula is the cases' unless another is given."""

    def read(path, *arguments, frames=None):
        given = overrides.parse([f"traces={path}", "formula=G[0,2](speed <= 30)", *arguments])
        config = build(ScoreConfig, compose("score", given))
        return score_logs(load_specs(config), config, frames=frames)

    return read


@pytest.fixture
def rho(evidence):
    """Each episode's robustness."""

    def read(path, *arguments):
        scores = evidence(path, *arguments).analysis.scores
        return [value for own in scores.values() for value in own.rho[:, 0].tolist()]

    return read
