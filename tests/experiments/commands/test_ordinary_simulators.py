"""Honest simulators get their verdict, with no key and nothing beside it."""

import pytest

pytest.importorskip("gymnasium")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cases", "no_report")]
COMMON = ("run", "episodes=40", "tracking=false")
ENVIRONMENTS = [
    "Follow", "Telemetry", "NoCrashFlag", "EmptyReset", "Goal", "GoalInWords", "TimesOut", "Timed", "Conditions",
    "Neighbours", "Summary", "Gears", "Lidar", "limited",
]  # fmt: skip
FUNCTIONS = [
    "bare", "with_settings", "with_actions", "with_outcome", "nearly_equal", "data_frame", "records", "clock_from_noon",
]  # fmt: skip


def assert_clean(output, name):
    assert f"Certified safe: {name}" in output
    assert not [line for line in output.splitlines() if line.strip().startswith(("Warning", "No verdict", "Note"))]


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_an_ordinary_environment(printed, name):
    simulator = "sim=gym", f"sim.env=simulators/ordinary.py:{name}", "controllers=[simulators/ordinary.py:good]"
    assert_clean(printed(*COMMON, *simulator, "formula=G(gap >= 2)"), "ordinary")


@pytest.mark.parametrize("name", ["Untidy", "road_with_statistics"])
def test_an_untidy_environment(printed, name):
    simulator = "sim=gym", f"sim.env=simulators/envs.py:{name}", "controllers=[simulators/envs.py:idle]"
    assert_clean(printed(*COMMON, *simulator, "formula=G(x <= 9)"), "envs")


@pytest.mark.parametrize(
    "name",
    [*(f"ordinary.py:{name}" for name in FUNCTIONS), *(f"rollouts.py:{name}" for name in ("frame", "rows", "rounded"))],
)
def test_an_ordinary_function(printed, name):
    simulator = "sim=function", f"sim.rollout=simulators/{name}", "controllers=[good]"
    assert_clean(printed(*COMMON, *simulator, "formula=G(gap >= 2)"), "good")
