"""A verdict survives its worst reading, in every command and whatever the episodes came from."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import parts, tables, written
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.stats import beta

from stlrisk.experiments import run, score, stress, sweep
from stlrisk.sim.own.episodes import requests_for
from stlrisk.sim.simulator import SeededEpisodes

pytest.importorskip("gymnasium")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("cases", "no_report")]
QUIET = ("tracking=false", "out=out")
CATCHES = ("controllers=[good,bad]", "sim.duration=4.9", "formula=G(gap >= 3)", "episodes=600")


def gym(name, *more):
    simulator = "sim=gym", f"sim.env=simulators/envs.py:{name}", "controllers=[simulators/envs.py:idle]"
    return *simulator, "formula=G(x <= 9)", "episodes=60", *QUIET, *more


def function(name, *more):
    rollout = f"sim.rollout={name if ':' in name else f'simulators/rollouts.py:{name}'}"
    return "sim=function", rollout, "controllers=[a]", "formula=G(gap >= 2)", "episodes=60", *QUIET, *more


def lab(body, *more):
    """A function whose `gap` is safe, and which has a `bad` episode at every other seed."""
    header = "import numpy as np\nT = 0.1 * np.arange(50)\ndef drive(controller, seed):\n"
    header += "    gap, bad = 8 + np.random.default_rng(seed).normal(0, 0.1, 50), seed % 2 == 0\n"
    return function(written(f"{header}    {body}\n", "lab.py") + ":drive", *more)


def safe(output):
    names = re.findall(r"Certified safe: (.*?)\.(?: Not certified|$)", output, re.MULTILINE)[0]
    return re.sub(r" \(.*?\)", "", names)


def keys(output):
    """The keys that the first withheld verdict names: the one for a failure, and the one for none."""
    line = next(line for line in output.splitlines() if "No verdict:" in line)
    return [shlex.split(key)[0] for key in re.findall(r"'\w+=[^']*'|\b(?:early_end|lost_attempts)=\w+", line)]


def test_a_controller_that_dies_wins_nothing_and_one_key_settles_that_without_driving(printed):
    output = printed("run", *function("catches", *CATCHES))
    died = (pd.read_parquet("out/traces").groupby(["controller", "episode"]).size() == 4).sum()
    assert f"no verdict. Certified safe: good. Not certified: bad (ended early in {died} of 600 episodes)" in output
    assert set(pd.read_csv("out/decisions.csv")["verdict"]) == {"undecided"}
    saved, as_they_stand = parts("out"), tables("out")[:2]

    found = printed("region", "traces=out", "over=[gap]", "max_failure=0.3", "tracking=false", "out=region")
    assert re.search(r"bad \(ended early.*none proved", found) and "early_end=crash" in found

    crash, arrival = keys(output)
    assert "good is least risky" in printed("run", *function("catches", *CATCHES, crash))
    assert "good is least risky" in printed("score", "traces=out", "tracking=false")
    assert "Counted as violated" in printed("explain", "traces=out", "controller=bad")
    assert safe(printed("run", *function("catches", *CATCHES, arrival))) == "good, bad"
    assert parts("out") == saved and tables("out")[:2] == as_they_stand


@pytest.mark.parametrize(
    "arguments",
    [
        gym("Stuck", "sim.max_steps=60", "formula=G(x <= 3)", "episodes=200"),
        gym("Latched"),
        gym("Reason"),
        function("other_flag", "sim.duration=4.9"),
        function("status"),
    ],
    ids=["Stuck", "Latched", "Reason", "other_flag", "status"],
)
def test_an_end_that_may_be_bad_is_not_certified_until_a_key_says_that_it_is_not(printed, arguments):
    output = printed("run", *arguments)
    failure, harmless = keys(output)
    assert safe(output) == "none"
    assert "crashed in" in printed("score", "traces=out", "tracking=false", failure)
    assert safe(printed("score", "traces=out", "tracking=false", harmless)) != "none"


@pytest.mark.parametrize(
    "more",
    [
        "'hit': bad",
        "'alive': T < (4.5 if bad else 9)",
        "'outcome': 'off_road' if bad else 'ok'",
        "'success': not bad",
        "'collisions': [object()] * bad",
        "'hit': [bad and k > 40 for k in range(49)]",
        "'events': [{'wall_7': True} if bad and k == 49 else {} for k in range(50)]",
        "'state': ['driving'] * 49 + ['stalled' if bad else 'driving']",
    ],
)
def test_other_ways_to_tell_of_a_failure(printed, more):
    output = printed("run", *lab(f"return {{'t': T, 'gap': gap, 'crashed': False, {more}}}"))
    assert safe(output) == "none" and safe(printed("score", "traces=out", "tracking=false", keys(output)[-1])) == "a"


def test_leaving_the_racetrack_is_not_certified(printed):
    pytest.importorskip("highway_env")
    track = "sim.env=highway_env:racetrack-v0", "sim.dt=0.2", "controllers=[simulators/envs.py:full_lock]"
    output = printed("run", *gym("", *track, "formula=G(speed <= 15)", "episodes=35"))
    assert safe(output) == "none" and keys(output)[0] == "crash_if=[rewards_on_road_reward:0]"


def test_a_verdict_that_survives_is_given_with_the_count_and_asks_nothing(printed):
    body = "n = 5 if seed % 50 == 0 else 50; return {'t': T[:n], 'gap': gap[:n], 'crashed': False}"
    output = printed("run", *lab(body, "episodes=300"))
    assert re.search(r"Certified safe: a \(ended early in \d of 300 episodes\)", output)
    assert "early_end" not in output and "No verdict" not in output


def test_an_end_after_all_that_the_spec_looks_at_is_no_doubt(printed):
    body = "n = 25 if bad else 50; return {'t': T[:n], 'gap': gap[:n], 'crashed': False}"
    assert safe(printed("run", *lab(body, "formula=G[0,2](gap >= 2)"))) == "a"
    assert safe(printed("score", "traces=out", "tracking=false", "formula=G[0,3](gap >= 2)")) == "none"


def test_an_end_that_the_user_has_declared_is_counted_and_not_doubted(printed):
    output = printed("run", *gym("Stuck", "sim.max_steps=60", "sim.crashed=never"))
    assert re.search(r"Certified safe: envs \(ended early in 5\d of 60", output) and "early_end" not in output


def test_lost_attempts_are_doubted_also_where_they_stopped_the_run(printed, refused):
    body = (
        "import os; is_lost = bad and not os.path.exists(str(seed)); open(str(seed), 'w').close(); 1 / (not is_lost); "
        "return {'t': T, 'gap': gap, 'crashed': False}"
    )
    output = printed("run", *lab(body, "episodes=35"))
    assert safe(output) == "none" and keys(output) == ["lost_attempts=crash", "lost_attempts=unrelated"]
    assert "crashed in" in printed("score", "traces=out", "tracking=false", "lost_attempts=crash")
    assert safe(printed("score", "traces=out", "tracking=false", "lost_attempts=unrelated")) == "a"

    command = "run", *lab(body, "episodes=35", "sim.retries=0", "out=again")
    Path(
        str(next(each.seed for each in requests_for(SeededEpisodes(range(1, 35), 0), None) if each.seed % 2 == 0))
    ).unlink()
    refused(*command)
    output = printed(*command)
    assert safe(output) == "none" and "stopped the run at 1 episode" in output


def test_a_sweep_certifies_no_point_that_rests_on_a_doubt():
    stuck = gym("Stuck", "sim.max_steps=60", "seed=0,1")
    assert pd.read_csv(sweep(*stuck).folder / "certified.csv")["verdict"].tolist() == ["undecided"] * 2
    assert pd.read_csv(sweep(*stuck, "early_end=arrival").folder / "certified.csv")["verdict"].tolist() == ["safe"] * 2


@pytest.mark.parametrize(
    "arguments", [gym("Stuck", "sim.max_steps=60", "stop=safe"), function("catches", *CATCHES, "stop=best")]
)
def test_a_run_stops_once_only_a_key_can_help(printed, arguments):
    output = printed("run", *arguments, "episodes=3000")
    assert "has no verdict, and was stopped" in output and keys(output)
    assert pd.read_csv("out/risk.csv")["n"].max() < 1000


def test_a_search_counts_doubted_episodes_in_its_proof(printed):
    arguments = gym("Stuck", "sim.max_steps=60", "episodes=300")
    output = printed("stress", *arguments)
    doubted, plain = map(int, re.search(r"0 failures and (\d+) doubted in (\d+)", output).groups())
    upper = beta.ppf(0.995, doubted + 1, plain - doubted)
    assert "no estimate" in output and pd.read_csv("out/stress.csv")["proven_upper"][0] == pytest.approx(upper)
    crash, arrival = keys(output)
    assert pd.read_csv(stress(*arguments, crash) / "stress.csv")["estimate"][0] == pytest.approx(doubted / plain)
    assert pd.read_csv(stress(*arguments, arrival) / "stress.csv")["proven_upper"][0] < 0.05


@pytest.mark.parametrize(("name", "said"), [("once", "depend on those before"), ("camera", "are the same")])
def test_a_wall_clock_hides_neither_dependence_nor_copies(printed, name, said):
    output = printed("run", *gym(f"{name}_with_statistics"))
    assert safe(output) == "none" and said in output


def test_what_was_wrong_with_an_unused_signal_counts_once_a_spec_uses_it(printed, refused):
    run(*gym("Untidy"))
    assert "NaN for ttc" in refused("score", "traces=out", "formula=G(ttc > 1)", "tracking=false")
    output = printed("score", "traces=out", "formula=G(total_steps > 0)", "tracking=false")
    assert safe(output) == "none" and "may depend on those before" in output


@pytest.mark.parametrize("more", [(), ("sim.late_signals=[limit]",)])
def test_a_value_for_the_whole_episode_holds_at_every_sample(printed, more):
    run(*function("speeding", "formula=G(v <= limit)", *more))
    np.testing.assert_allclose(pd.read_csv("out/robustness.csv")["robustness"], -5)
    arguments = "traces=out", "formula=G(v <= 18)", "over=[limit]", "max_failure=0.5", "tracking=false"
    assert "Regions of starts over limit" in printed("region", *arguments)


@pytest.mark.parametrize(("when", "more"), [("self.k == 0", ()), ("self.k == 60", ("sim.late_signals=[limit]",))])
def test_so_does_one_that_an_environment_gives_only_at_its_start_or_its_end(printed, when, more):
    written(f"""
        from envs import Road
        class Limited(Road):
            def seen(self):
                obs, info = super().seen()
                return obs, info | {{"over": 9.0 * (self.k == 30)}} | ({{"limit": 4.0}} if {when} else {{}})
    """, "simulators/limited.py")  # fmt: skip
    run(*gym("", "sim.env=simulators/limited.py:Limited", "formula=G(over <= limit)", *more))
    np.testing.assert_allclose(pd.read_csv("out/robustness.csv")["robustness"], -5)
    alone = printed("score", "traces=out", "formula=G(limit <= 9)", "tracking=false")
    assert "has a value at" in alone and (safe(alone) == "none") == (not more)


@pytest.mark.parametrize("key", ["early_end=crash", "crash_if=[u]", "copies=drop"])
def test_a_key_that_could_do_nothing_is_refused(refused, key):
    assert key.partition("=")[0] in refused("run", "episodes=1", key, *QUIET) and not Path("out").exists()


COUNT = 80
SHARES = st.sampled_from([0, 0.02, 0.3, 1])


@settings(max_examples=8)
@given(
    seed=st.integers(0, 99),
    shares=st.fixed_dictionaries(dict.fromkeys(["early", "crashed", "flag"], st.tuples(SHARES, SHARES))),
    flag=st.sampled_from([("off", False, True), ("on", 1, 0), ("why", "driving", "wall"), ("is_success", False, True)]),
    formula=st.sampled_from(["G(gap >= 2)", "G[0,1](gap >= 2)", "G[4,8](gap >= 2)"]),
    key=st.sampled_from(["copies=null", "early_end=crash", "early_end=arrival"]),
)
@example(
    0,
    {"early": (0.02, 0.3), "crashed": (0, 0), "flag": (0, 0)},
    ("off", False, True),
    "G[4,8](gap >= 2)",
    "copies=null",
)
@example(
    1, {"early": (0.3, 0), "crashed": (0, 0), "flag": (0, 0)}, ("off", 0, 1), "G[4,8](gap >= 2)", "early_end=arrival"
)
@example(
    2,
    {"early": (0, 0), "crashed": (0.02, 0), "flag": (0.3, 0)},
    ("why", "driving", "wall"),
    "G(gap >= 2)",
    "copies=null",
)
@example(
    3, {"early": (1, 0), "crashed": (0, 0), "flag": (1, 0)}, ("is_success", False, True), "G(gap >= 2)", "copies=null"
)
def test_a_log_a_function_and_an_environment_get_one_verdict(capsys, here, seed, shares, flag, formula, key):
    rng = np.random.default_rng(seed)
    seeds = [request.seed for request in requests_for(SeededEpisodes(range(COUNT), 0), None)]
    name, off, on = flag
    episodes = {"a": {}, "b": {}}
    for index, controller in enumerate(episodes):
        for number in seeds:
            is_early, has_crashed, is_flagged = (rng.random() < share[index] for share in shares.values())
            length = int(rng.integers(4, 20)) if is_early else 21
            gaps = [9.0, *(rng.normal(6 - 2 * index, 0.3, length - 1).tolist())]
            rows = [{"gap": gap, "crashed": False, name: off} for gap in gaps]
            rows[-1] |= {"crashed": has_crashed, name: on if is_flagged else off}
            episodes[controller][number] = rows
    Path("episodes.json").write_text(json.dumps(episodes))
    log = [
        row | {"controller": controller, "episode": number, "t": 0.5 * k}
        for controller, own in episodes.items()
        for number, rows in enumerate(own.values())
        for k, row in enumerate(rows)
    ]
    pd.DataFrame(log).to_csv("log.csv", index=False)

    def verdict(command, *arguments):
        capsys.readouterr()
        try:
            folder = command(*arguments, f"formula={formula}", key, "tracking=false").folder
        except ValueError as refusal:  # a log with nothing to say beside episodes that are too short
            assert command is score and "too short" in str(refusal)
            return None
        line = re.search("^By VaR.*", capsys.readouterr().out, re.MULTILINE)[0]
        return line.replace("simulators/replayed.py:", ""), pd.read_csv(folder / "decisions.csv")["verdict"].tolist()

    policies = "controllers=[simulators/replayed.py:a,simulators/replayed.py:b]"
    as_environment = verdict(run, "sim=gym", "sim.env=simulators/replayed.py:Replay", policies, f"episodes={COUNT}")
    rollout = "sim=function", "sim.rollout=simulators/replayed.py:drive", "controllers=[a,b]", f"episodes={COUNT}"
    as_log = verdict(score, "traces=log.csv", "paired=true")
    assert verdict(run, *rollout) == as_environment
    assert (
        as_log == as_environment if as_log else "safe: none" in as_environment[0] and "least" not in as_environment[0]
    )
