from pathlib import Path

import numpy as np
import pytest

from stlrisk.sim.errors import SimError
from stlrisk.sim.own import FunctionSimulator
from stlrisk.sim.own.episodes import requests_for
from stlrisk.sim.simulator import SeededEpisodes
from stlrisk.sim.traces import Ending

SECOND_SEED = requests_for(SeededEpisodes([1], 0), None)[0].seed


def returning(lab, table, wanted=(), **keys):
    """Try a function that returns `table`, in which `second` is true in episode 1."""
    lab.write("lab.py", f"def drive(controller, seed):\n    second = seed == {SECOND_SEED}\n    return {table}")
    return lab.try_out(FunctionSimulator(rollout="lab.py:drive", **keys), "v1", wanted=wanted)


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
    simulator = FunctionSimulator(rollout="lab.py:drive", kwargs={"gain": 2})
    first = lab.try_out(simulator, "v1", "v2", seed=5)
    assert (first.layout.signals, first.layout.dt, first.noise_size(lab.controllers[0])) == (("gap",), 1 / 30, 0)
    assert set(first.identity["sim"]["files"]) == {"lab.py", "physics.py", "map.txt"}
    assert [set(each.hashes) for each in lab.controllers] == [set(), {"v2.txt"}]
    digests = [each.digest for each in lab.controllers]
    traces = lab.drive(range(2), seed=5).traces
    assert traces.signals["gap"].tolist() == [[6, seed] for seed in traces.seeds]
    assert lab.try_out(simulator, "v1", "v2", seed=5, known=first.layout).identity == first.identity
    assert [each.digest for each in lab.controllers] == digests
    zero, one = traces.seeds
    assert Path("calls.log").read_text().splitlines() == [f"v1 {zero}", f"v2 {zero}", f"v1 {one}"]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("None", {}, "must return a dict of sequences"),
        ("{'x': [1, 2]}", {}, "no t"),
        ("{'t': [0, 1], 'x': [1]}", {}, "x has 1 values for 2 samples"),
        ("{'t': [0, 1, 3], 'x': [1, 2, 3]}", {}, "one even step"),
        ("{'t': [0, 1], 'x': [1, 2]}", {"dt": 0.5}, "one even step"),
        ("{'t': [1, 0], 'x': [1, 2]}", {}, "must rise"),
        ("{'t': [0, 1], 'x': [1, float('nan')]}", {}, "NaN for x"),
        ("{'t': [0, 1], 'x': [1, 'lost']}", {}, "holds 'lost'"),
        ("{'t': [0, 1], 'x': [1, 2], 'crashed': ['no', 'yes']}", {}, "crashed must hold numbers"),
        ("{'t': [0, 1], 'x': [1, 2], 'a b': [1, 2], 'a_b': [1, 2]}", {"wanted": ["a_b"]}, "would both be"),
    ],
)
def test_a_table_that_is_no_trace_is_refused(lab, table, keys, message):
    with pytest.raises(SimError, match=message):
        returning(lab, table, **{"wanted": ["x"]} | keys)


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


def test_a_callers_object_is_passed_on_and_a_reported_crash_is_not_retried(lab):
    lab.write("lab.py", f"""
        def drive(controller, seed, report_crash):
            if seed == {SECOND_SEED}:
                report_crash()
                raise ConnectionError
            return {{"x": [controller(1), None], "crashed": False}}
    """)  # fmt: skip
    lab.try_out(FunctionSimulator(rollout="lab.py:drive", dt=1), "mine", objects={"mine": lambda x: x + 1})
    rollout = lab.drive(range(2))
    np.testing.assert_array_equal(rollout.traces.signals["x"][0], [2, np.nan])
    assert (
        rollout.traces.endings[1] == Ending.CRASHED
        and not rollout.retries
        and "after mine had crashed" in rollout.warning
    )


@pytest.mark.parametrize("parameters", ["seed", "seed, controller", "seed, name", "town, controller, seed"])
def test_a_function_that_would_mistake_its_arguments_is_refused(lab, parameters):
    lab.write("lab.py", f"def drive({parameters}): return dict(t=[0, 1], gap=[3, 3])")
    with pytest.raises(SimError, match=rf"parameters are \({parameters}\); make the first two \(controller, seed\)"):
        lab.try_out(FunctionSimulator(rollout="lab.py:drive"), "v1")


@pytest.mark.parametrize("parameters", ["name, number", "*given", "controller, seed, town='A'"])
def test_a_function_may_name_its_parameters_otherwise(lab, parameters):
    lab.write("lab.py", f"def drive({parameters}): return dict(t=[0, 1], gap=[3, 3])")
    assert lab.try_out(FunctionSimulator(rollout="lab.py:drive"), "v1").layout.signals == ("gap",)


@pytest.mark.parametrize("unused", ["[1, float('nan')]", "[1]", "[1, 'lost']", "[]", "object()", "[{}, {'a': None}]"])
def test_an_unused_column_is_never_refused(lab, unused):
    returning(lab, f"{{'t': [0, 1], 'x': [1, 2], 'y': {unused}, 'a b': 1, 'a_b': 2}}", ["x"])
    rollout = lab.drive(range(2), check=True)
    assert (rollout.failure, rollout.withheld, rollout.warning) == (None, None, None)
    assert rollout.traces.signals["x"].tolist() == [[1, 2]] * 2


@pytest.mark.parametrize(
    "table",
    [
        "[{'t': k, 'x': 5 + k, 'limit': 9, 'crashed': second and k == 2} for k in range(3)]",
        "({'t': k, 'x': 5 + k, 'limit': 9, 'crashed': second and k == 2} for k in range(3))",
        "map(__import__('collections').namedtuple('Row', 't x limit crashed'), range(3), (5, 6, 7), [9] * 3, "
        "[0, 0, second])",
        "{'t': range(3), 'x': [[5], [6], [7]], 'limit': 9, 'crashed': __import__('numpy').array([second])}",
        "{'t': range(3), 'x': (5, 6, 7), 'limit': __import__('numpy').float32(9), 'crashed': [[0], [0], [second]]}",
    ],
)
def test_usual_shapes_give_one_trace_and_a_single_value_is_a_constant(lab, table):
    returning(lab, table, ["x", "limit"])
    traces = lab.drive(range(2)).traces
    assert traces.signals["x"].tolist() == [[5, 6, 7]] * 2 and traces.signals["limit"].tolist() == [[9] * 3] * 2
    assert traces.crashed.tolist() == [[False] * 3, [False, False, True]]


@pytest.mark.parametrize(
    ("rate", "decimals", "count"), [(30, 2, 50), (60, 2, 50), (30, 3, 12), (15, 2, 200), (20, 2, 9)]
)
def test_rounded_times_give_their_true_step(lab, rate, decimals, count):
    table = f"{{'t': [round(3 + k / {rate}, {decimals}) for k in range({count})], 'x': 0}}"
    assert returning(lab, table).layout.dt == 1 / rate
