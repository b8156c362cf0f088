from pathlib import Path

import numpy as np
import pytest

from stlrisk.sim.errors import SimError
from stlrisk.sim.own import FunctionSystem
from stlrisk.sim.own.episodes import requests_for
from stlrisk.sim.system import SeededEpisodes
from stlrisk.sim.traces import Ending

SECOND_SEED = requests_for(SeededEpisodes([1], 0), None)[0].seed


def returning(lab, table, **keys):
    """Try a function that returns `table`, in which `second` is true in episode 1."""
    lab.write("lab.py", f"def drive(controller, seed):\n    second = seed == {SECOND_SEED}\n    return {table}")
    return lab.try_out(FunctionSystem(rollout="lab.py:drive", **keys), "v1")


@pytest.mark.slow
def test_the_trials_episodes_are_used_and_a_resumed_run_drives_none(lab):
    lab.write("map.txt", "3")
    lab.write("v2.txt", "weights")
    lab.write("lab.py", """
        import pandas as pd
        def drive(controller, seed, gain):
            import physics
            print(controller, seed, file=open("calls.log", "a"), flush=True)
            if controller == "v2":
                open("v2.txt").read()
            gap = gain * float(open("map.txt").read())
            table = {"t": [7, 7 + 1 / 30], "gap": [gap, seed], "crashed": False, "town": "A"}
            return pd.DataFrame(table).set_index("t")
    """)  # fmt: skip
    lab.write("physics.py", "")
    system = FunctionSystem(rollout="lab.py:drive", kwargs={"gain": 2})
    first = lab.try_out(system, "v1", "v2", seed=5)
    assert (first.outline.signals, first.outline.dt, first.noise_size(lab.controllers[0])) == (("gap",), 1 / 30, 0)
    assert set(first.identity["sim"]["files"]) == {"lab.py", "physics.py", "map.txt"}
    assert [set(each.hashes) for each in lab.controllers] == [set(), {"v2.txt"}]
    digests = [each.digest for each in lab.controllers]
    traces = lab.drive(range(2), seed=5).traces
    assert traces.signals["gap"].tolist() == [[6, seed] for seed in traces.seeds]
    assert lab.try_out(system, "v1", "v2", seed=5, known=first.outline).identity == first.identity
    assert [each.digest for each in lab.controllers] == digests
    zero, one = traces.seeds
    assert Path("calls.log").read_text().splitlines() == [f"v1 {zero}", f"v2 {zero}", f"v1 {one}"]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("None", {}, "must return a dict of sequences"),
        ("{'x': [1, 2]}", {}, "no t"),
        ("{'t': [0, 1], 'x': [1]}", {}, "t has 2, x has 1"),
        ("{'t': [0, 1, 3], 'x': [1, 2, 3]}", {}, "one even step"),
        ("{'t': [0, 1], 'x': [1, 2]}", {"dt": 0.5}, "one even step"),
        ("{'t': [1, 0], 'x': [1, 2]}", {}, "must rise"),
        ("{'t': [0, 1], 'x': [1, float('nan')]}", {}, "NaN for x"),
        ("{'t': [0, 1], 'x': [1, 'lost']}", {}, "holds 'lost'"),
        ("{'t': [0, 1], 'x': [1, 2], 'crashed': ['no', 'yes']}", {}, "crashed must hold numbers"),
        ("{'t': [0, 1], 'a b': [1, 2], 'a_b': [1, 2]}", {}, "would both be"),
    ],
)
def test_a_table_that_is_no_trace_is_refused(lab, table, keys, message):
    with pytest.raises(SimError, match=message):
        returning(lab, table, **keys)


def test_numpy_is_seeded_even_if_it_is_imported_during_the_episode(lab):
    returning(lab, "{'x': __import__('numpy').random.random(2)}", dt=1)
    rollout = lab.drive(range(2), check=True)
    assert (rollout.withheld, rollout.warning) == (None, None) and len(set(rollout.traces.signals["x"].flat)) == 4


def test_a_changing_step_stops_the_job(lab):
    returning(lab, "{'t': [0, 1 + second], 'x': [1, 2]}")
    rollout = lab.drive(range(3))
    assert "episode 1" in str(rollout.failure) and rollout.traces.episodes.tolist() == [0]


@pytest.mark.parametrize(
    ("table", "keys", "endings", "length"),
    [
        ("{'x': [0] * 3}", {}, ["TIME_UP", "TIME_UP"], 3),
        ("{'x': [0] * (3 - second)}", {}, ["TIME_UP", "UNKNOWN"], 2),
        ("{'x': [0] * (3 + second)}", {}, ["TIME_UP", "UNKNOWN"], 4),
        ("{'x': [0] * 3}", {"duration": 5}, ["UNKNOWN", "UNKNOWN"], 3),
        ("{'x': [0] * (3 - second)}", {"duration": 2, "crashed": "terminated"}, ["TIME_UP", "CRASHED"], 2),
        ("{'x': [0] * (3 - second)}", {"duration": 2, "crashed": "never"}, ["TIME_UP", "ARRIVED"], 2),
        ("{'x': [0] * 3, 'crashed': second}", {}, ["ARRIVED", "CRASHED"], 3),
        ("{'x': [0] * 3, 'hit': [0, second, 0]}", {"crashed": "hit"}, ["ARRIVED", "CRASHED"], 2),
    ],
)
def test_how_an_episode_ends(lab, table, keys, endings, length):
    returning(lab, table, dt=1, **keys)
    rollout = lab.drive(range(2))
    assert [Ending(each).name for each in rollout.traces.endings] == endings and rollout.traces.lengths[1] == length
    assert ("sim.crashed" in (rollout.withheld or "")) == ("UNKNOWN" in endings)


def test_a_callers_object_is_passed_on_and_a_reported_crash_is_not_retried(lab):
    lab.write("lab.py", f"""
        def drive(controller, seed, report_crash):
            if seed == {SECOND_SEED}:
                report_crash()
                raise ConnectionError
            return {{"x": [controller(1), None], "crashed": False}}
    """)  # fmt: skip
    lab.try_out(FunctionSystem(rollout="lab.py:drive", dt=1), "mine", objects={"mine": lambda x: x + 1})
    rollout = lab.drive(range(2))
    np.testing.assert_array_equal(rollout.traces.signals["x"][0], [2, np.nan])
    assert rollout.traces.endings[1] == Ending.CRASHED and not rollout.retries and "episode 1" in rollout.warning


@pytest.mark.parametrize("parameters", ["seed", "seed, controller", "seed, name", "town, controller, seed"])
def test_a_function_that_would_mistake_its_arguments_is_refused(lab, parameters):
    lab.write("lab.py", f"def drive({parameters}): return dict(t=[0, 1], gap=[3, 3])")
    with pytest.raises(SimError, match=rf"parameters are \({parameters}\); make the first two \(controller, seed\)"):
        lab.try_out(FunctionSystem(rollout="lab.py:drive"), "v1")


@pytest.mark.parametrize("parameters", ["name, number", "*given", "controller, seed, town='A'"])
def test_a_function_may_name_its_parameters_otherwise(lab, parameters):
    lab.write("lab.py", f"def drive({parameters}): return dict(t=[0, 1], gap=[3, 3])")
    assert lab.try_out(FunctionSystem(rollout="lab.py:drive"), "v1").outline.signals == ("gap",)
