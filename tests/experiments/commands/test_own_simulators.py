"""Whole commands on a user's own simulator, held to a bare loop over the same seeds."""

import json
import re
import runpy
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import certified, mlflow_runs, parts, tables, traces
from manual import blocks
from scipy.stats import norm

from stlrisk.experiments import run, score, stress, sweep

gymnasium = pytest.importorskip("gymnasium")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cases")]
GAP = ("sim=function", "formula=G(gap >= 2)", "tracking=false", "out=out")
DRIFT = ("sim=gym", "sim.env=simulators/worlds.py:Drift", "controllers=[simulators/worlds.py:rest]", "tracking=false")
CART = ("sim=gym", "sim.env=CartPole-v1", "sim.dt=0.02", "sim.max_steps=60", "tracking=false")
POLICIES = "controllers=[simulators/worlds.py:balance,simulators/worlds.py:lean]"


def walks(name):
    return f"sim.rollout=simulators/walks.py:{name}"


def seeds(folder="out"):
    return traces(folder).groupby("episode")["seed"].first().tolist()


def calls():
    return [tuple(line.split()) for line in Path("calls.log").read_text().splitlines()]


def test_classic_control_equals_a_bare_loop_and_is_reported_logged_and_scored(printed):
    formula = "formula=G(abs(obs_2) <= 0.15 and reward >= 0.9 and action_0 <= 2)"
    output = printed(
        "run", *CART, POLICIES, formula, "sim.crashed=terminated", "episodes=40", "tracking=true", "out=out"
    )
    assert "Risk on the environment CartPole-v1" in output and "balance is least risky" in output
    env = gymnasium.make("CartPole-v1", max_episode_steps=60)
    expected = []
    for name in ("balance", "lean"):
        policy = runpy.run_path("simulators/worlds.py")[name]
        for seed in seeds():
            obs, _ = env.reset(seed=seed)
            angles, terminated, truncated = [obs[2]], False, False
            while not (terminated or truncated):
                obs, _, terminated, truncated, _ = env.step(policy(obs))
                angles.append(obs[2])
            expected.append(-np.inf if terminated else min(0.15 - float(np.abs(angles).max()), 0.1))
    np.testing.assert_allclose(pd.read_csv("out/robustness.csv")["robustness"], expected, atol=1e-7)
    first = traces("out").groupby(["controller", "episode"]).head(1)
    assert first["reward"].isna().all() and (first["t"] == 0).all()
    assert len(mlflow_runs()[1]) == 3 and "CartPole-v1" in Path("out/report.html").read_text()
    assert tables(score("traces=out", "tracking=false").folder) == tables("out")


def highway_example(root):
    """Save the policies of the manual's example as merge.py, and return the arguments of its commands."""
    pairs = pairwise(blocks(root / "docs/simulators.md"))
    policies, commands = next(pair for pair in pairs if "sim.env=highway_env" in pair[1].text)
    Path("merge.py").write_text(policies.text)
    return [words[1:] for words in commands.commands()]


@pytest.mark.filterwarnings("ignore:.*out of date")
def test_the_highway_example_equals_a_bare_loop_and_its_failure_is_filmed(root, printed, no_report):
    pytest.importorskip("highway_env")
    running, explaining = highway_example(root)
    printed(*running, "episodes=2", "tracking=false")
    example, env = runpy.run_path("merge.py"), gymnasium.make("merge-v0")
    expected = []
    for name in ("steady", "wary", "slow"):
        for seed in seeds("merge"):
            obs, info = env.reset(seed=seed)
            gaps, terminated = [example["signals"](env, obs, info)["gap"]], False
            while not terminated:
                obs, _, terminated, _, info = env.step(example[name](obs))
                gaps.append(example["signals"](env, obs, info)["gap"])
            expected.append(-np.inf if info["crashed"] else min(gaps) - 7)
    np.testing.assert_allclose(pd.read_csv("merge/robustness.csv")["robustness"], expected)
    assert np.isfinite(expected).any()
    output = printed(*explaining)
    assert "Violated by a crash" in output and "The pictures are of the same episode" in output


def test_an_end_that_nothing_explains_gets_no_verdict_and_is_not_counted_as_safe(printed, no_report):
    output = printed(
        "run", *CART, "controllers=[simulators/worlds.py:lean]", "formula=G(obs_0 < 9)", "episodes=60", "out=out"
    )
    assert "sim.crashed" in output and not certified("out")
    ended = traces("out").groupby("episode")["ending"].first()
    assert (pd.read_csv("out/robustness.csv")["satisfied"] == (ended != "unknown")).all()


def test_a_function_stops_early_and_extends_without_driving_an_episode_again(printed, no_report):
    both = (*GAP, walks("drive"), "controllers=[v1,v2]")
    assert "v1 is the last one left" in printed("run", *both, "stop=best", "out=best")
    run(*both, "episodes=30")
    saved = parts("out")
    run(*both, "episodes=45")
    assert saved.items() < parts("out").items()
    drive = runpy.run_path("simulators/walks.py")["drive"]
    expected = [drive(name, seed)["gap"].min() - 2 for name in ("v1", "v2") for seed in seeds()]
    np.testing.assert_allclose(pd.read_csv("out/robustness.csv")["robustness"], expected)


def test_a_folder_refuses_changed_code(refused, no_report):
    command = ("run", *GAP, walks("drive"), "controllers=[v1]")
    run(*command[1:], "episodes=3")
    with open("simulators/walks.py", "a") as file:
        file.write("\nMORE = 1\n")
    assert "sim.files.walks.py was" in refused(*command, "episodes=4")


def test_arguments_are_swept(no_report):
    folder = sweep(*GAP, walks("drive"), "controllers=[v1]", "sim.kwargs.spread=0.5,4", "episodes=60").folder
    assert pd.read_csv(folder / "certified.csv")["verdict"].tolist() == ["safe", "unsafe"]


def test_workers_know_their_numbers_and_change_no_result(no_report):
    both = (*GAP, walks("drive"), "controllers=[v1,v2]", "episodes=600")
    run(*both, "workers=2")
    assert {worker for *_, worker in calls()} == {"0", "1"}
    assert tables("out") == tables(run(*both, "out=alone").folder)


def test_a_cluster_gives_each_worker_its_own_number(no_report):
    distributed = pytest.importorskip("distributed")
    both = (*GAP, walks("drive"), "controllers=[v1,v2]", "episodes=600")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        run(*both, f"cluster={cluster.scheduler_address}")
    assert {worker for *_, worker in calls()} == {"0", "1"}
    assert tables("out") == tables(run(*both, "out=alone").folder)


def test_failures_are_retried_and_counted_and_never_dropped(printed, refused, no_report):
    command = ("run", *GAP, walks("flaky"), "controllers=[v1]", "episodes=40", "sim.retries=1")
    printed(*command, "out=calm")
    every = seeds("calm")
    Path(f"once-{every[5]}").touch()
    Path(f"always-{every[20]}").touch()
    assert "the server is gone" in refused(*command)
    assert seeds() == every[:20]
    Path(f"always-{every[20]}").unlink()
    assert "lost 1 episode attempt(s)" in printed(*command)
    assert tables("out") == tables("calm")
    assert "episode 5 of v1" in json.loads(Path("out/manifest.json").read_text())["retries"][0]["lost"]


@pytest.mark.parametrize(
    ("rollout", "said"),
    [("same", "are the same"), ("unexplained", "sim.crashed"), ("sparse", "sim.late_signals=[gap]")],
)
def test_no_verdict_where_an_assumption_fails(printed, no_report, rollout, said):
    assert said in printed("run", *GAP, walks(rollout), "controllers=[v1]", "episodes=60") and not certified("out")
    assert said in printed("score", "traces=out", "tracking=false", "out=scored") and not certified("scored")


def test_a_signal_that_is_declared_occasional_is_checked_where_it_is_given(printed, no_report):
    output = printed("run", *GAP, walks("sparse"), "controllers=[v1]", "episodes=5", "sim.late_signals=[gap]")
    assert f"gap has a value at {100 * traces('out')['gap'].notna().mean():.3g}% of the samples" in output
    assert pd.read_csv("out/robustness.csv")["robustness"].tolist() == [3] * 5


def test_an_arrival_ends_the_trace_and_cannot_pass_a_window_that_it_never_reached(printed, no_report):
    output = printed("run", *GAP, walks("uneven"), "controllers=[v1]", "episodes=60", "formula=G[2,4](gap >= -9)")
    is_early = [seed % 3 == 0 for seed in seeds()]
    assert "lasting 1 to 5 s" in output and f"{sum(is_early)} of 60 episodes of v1 count as violations" in output
    assert (~pd.read_csv("out/robustness.csv")["satisfied"]).tolist() == is_early
    assert "Counted as violated: the episode ended at t = 1 s" in printed("explain", "traces=out")
    output = printed("score", "traces=out", "formula=G[0,4](gap >= -9)", "tracking=false", "out=scored")
    assert f"{sum(is_early)} of 60 episodes of v1 satisfy it and ended before that" in output and certified("scored")


def test_a_search_steers_an_environment_and_its_failure_is_filmed(printed):
    folder = stress(*DRIFT, "formula=G(obs_0 <= 4.5 and reward <= 1)", "episodes=6000")
    found = pd.read_csv(folder / "stress.csv").iloc[0]
    assert 0 < found["lower"] < 1 - norm.cdf(4.5) ** 10 < found["upper"]
    assert "The pictures are of the same episode" in printed("explain", f"traces={folder}", "out=why")
    assert len(set(re.findall(r"data:image/jpeg;base64,[\w+/]+", Path("why/report.html").read_text()))) == 11
    with open("simulators/worlds.py", "a") as file:
        file.write("\nMORE = 1\n")
    assert "no pictures of it: the simulator has changed" in printed("explain", f"traces={folder}")


def test_a_search_that_has_only_seeds_says_that_it_is_plain_sampling(printed):
    command = ("stress", *GAP, walks("drive"), "controllers=[v2]", "episodes=200")
    assert "plain sampling" in printed(*command)
    found = pd.read_csv("out/stress.csv").iloc[0]
    assert found["episodes"] == 200 and found["upper"] == found["proven_upper"] and found["estimate"] > 0.1
    before = Counter(seed for _, seed, _ in calls())
    printed(*command)
    assert len(Counter(seed for _, seed, _ in calls()) - before) < 60  # only the kept failures are driven again


def test_functions_from_python(no_report):
    def shifted(obs):
        return [2.0]

    result = run(*DRIFT, "formula=G(obs_0 <= 3)", "episodes=60", controllers={"shifted": shifted})
    assert certified(result.folder) == {"worlds"} and set(result.risk["controller"]) == {"worlds", "shifted"}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("run", *DRIFT), "give 'formula=...'"),
        (("run", *GAP, walks("drive")), "list yours in controllers"),
        (("run", *DRIFT, "formula=G(obs_0 < 1)", "scenario.duration=3"), "sim.kwargs.NAME=VALUE"),
        (("run", "sim.env=CartPole-v1"), "add sim=gym"),
        (("run", *DRIFT, "sim.rollout=a.py:b"), "add sim=function"),
        (("train", "sim=gym"), "for the built-in car"),
        (("run", *DRIFT, "formula=G(sped < 1)"), "Its signals are: obs_0, action_0, reward, return"),
    ],
)
def test_a_hurried_users_mistakes(refused, arguments, said):
    assert said in refused(*arguments)
