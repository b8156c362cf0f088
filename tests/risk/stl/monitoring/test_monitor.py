import json
import tracemalloc

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stlrisk.risk import future_length, parse, past_length, robustness, robustness_signal, satisfies
from stlrisk.risk.stl.monitoring.monitor import compile_discrete
from stlrisk.risk.stl.monitoring.program import Op

samples = st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=1, max_size=12)
conventions = st.sampled_from(["strict", "half_open", "closed"])


@settings(max_examples=1200)
@given(oracle.formulas(), samples, conventions, st.sampled_from([1, 0.1, 0.05, 0.3]))
def test_discrete_time_equals_the_definition(formula, rows, until, dt):
    signals = dict(zip("xy", zip(*rows, strict=True), strict=True))
    text, expected = oracle.text(formula, dt), oracle.evaluate(formula, signals, until)
    assert robustness_signal(text, signals, dt, until).tolist() == expected
    assert robustness(text, signals, dt, until) == expected[0]
    assert satisfies(text, signals, dt, until) == (oracle.evaluate(formula, signals, until, boolean=True)[0] > 0)


@settings(max_examples=700)
@given(oracle.formulas(steps=False), samples, st.randoms(), st.sampled_from([0, 1.7e9]))
def test_continuous_time_equals_the_definition_between_samples_too(formula, rows, random, origin):
    times = np.cumsum([0, *(random.randint(1, 3) for _ in rows[1:])])
    dense = np.arange(2 * times[-1] + 1) / 2
    signals = dict(zip("xy", np.array(rows).T, strict=True))
    held = {name: x[np.searchsorted(times, dense, side="right") - 1].tolist() for name, x in signals.items()}
    text, t = oracle.text(formula, 0.1), origin + 0.1 * times
    expected = oracle.evaluate(formula, held, "closed", dense=True)
    assert robustness_signal(text, signals, t=t, at=origin + 0.1 * dense).tolist() == expected
    assert robustness(text, signals, t=t) == expected[0]
    assert satisfies(text, signals, t=t) == (oracle.evaluate(formula, held, "closed", True, True)[0] > 0)


def test_continuous_time_sees_a_window_that_holds_no_sample():
    assert robustness("G[1,2](x > 0)", {"x": [-1, 5]}, t=[0, 3]) == -1


@pytest.mark.parametrize("width", [1, 2, 63, 64, 255, 256, 257, 700, 5000])
@pytest.mark.parametrize("low", [0, 7, 400])
def test_long_windows(width, low):
    x, y = np.random.default_rng(width).normal(size=(2, 900))
    window = f"[{low},{low + width}]"
    ahead = [x[t + low : t + low + width + 1].min(initial=np.inf) for t in range(900)]
    behind = [x[max(0, t - low - width) : max(0, t - low + 1)].max(initial=-np.inf) for t in range(900)]
    until = [
        np.minimum(y[t:] - 2, np.minimum.accumulate(x[t:] + 3))[low : low + width + 1].max(initial=-np.inf)
        for t in range(900)
    ]
    signals = {"x": x, "y": y}
    assert robustness_signal(f"G{window} x > 0", signals, 1).tolist() == ahead
    assert robustness_signal(f"O{window} x > 0", signals, 1).tolist() == behind
    assert robustness_signal(f"x > -3 U{window} y > 2", signals, 1, "closed").tolist() == until
    mirrored = {"x": x[::-1], "y": y[::-1]}
    assert robustness_signal(f"x > -3 S{window} y > 2", mirrored, 1, "closed").tolist() == until[::-1]


def test_reported_faults_of_other_monitors(shared):
    for case in json.loads(shared("stl_cases.json").read_text()):
        got = robustness(case["formula"], case["signals"], case["dt"], case.get("until", "strict"))
        assert got == case["robustness"], case["kind"]


def test_a_threaded_batch_equals_its_rows():
    rng = np.random.default_rng(0)
    x, shared_y = rng.normal(size=(1501, 400)), rng.normal(size=400)
    formula, t = "G(x > 1 -> F[0,1] G[0,0.2] x < y)", np.cumsum(rng.uniform(0.01, 0.1, x.shape), axis=1)
    discrete, continuous = (robustness(formula, {"x": x, "y": shared_y}, **k) for k in ({"dt": 0.05}, {"t": t}))
    for i in (0, 749, 750, 1500):
        assert discrete[i] == robustness(formula, {"x": x[i], "y": shared_y}, 0.05)
        assert continuous[i] == robustness(formula, {"x": x[i], "y": shared_y}, t=t[i])


@pytest.mark.parametrize("dt", [0.1, np.float32(0.1)])
def test_rounding_never_loses_a_sample(dt):
    assert robustness("G[0,0.3] x > 0", {"x": [4, 3, 2, 1, 0]}, dt) == 1
    assert robustness("F[0.3,1] x > 0", {"x": [4, 3, 2, 1, 0]}, dt) == 1


@pytest.mark.parametrize(
    ("formula", "signals", "options", "message"),
    [
        ("x > 0", {"x": [[1, 1], [1, np.nan]]}, {}, "'x' is NaN in episode 1 at sample 1"),
        ("x > 0", {"x": [[1, 1], [1, np.nan]]}, {"t": [0, 1]}, "'x' is NaN in episode 1 at sample 1"),
        ("G x > 0", {"x": np.ma.array([1, 2], mask=[0, 1])}, {}, "NaN"),
        ("max(sqrt(x), 1) > 0", {"x": [-1]}, {}, "no value"),
        ("x / x > 0 or true", {"x": [0]}, {}, "no value"),
        ("sped > 0", {"speed": [1]}, {}, "Did you mean 'speed'"),
        ("x > y", {"x": [1, 2], "y": [1]}, {}, r"y is \(1,\)"),
        ("x > 0", {"x": []}, {}, "at least one sample"),
        ("x > 0", {"x": [1j]}, {}, "real numbers"),
        ("x > 0", {"x": [1]}, {"dt": 0}, "positive"),
        ("G[0,1] x > 0", {"x": [1]}, {}, "give the time step"),
        ("x > 0", {"x": [1]}, {"until": "half-open"}, "half_open"),
        ("x > 0", {"x": [1, 2]}, {"t": [1, 1]}, "rise strictly"),
        ("X x > 0", {"x": [1, 2]}, {"t": [0, 1]}, "continuous time"),
    ],
)
def test_bad_input(formula, signals, options, message):
    with pytest.raises(ValueError, match=message):
        robustness(formula, signals, **options)


def test_regions_are_euclidean_signed_distances():
    points = np.random.default_rng(0).uniform(-3, 3, (200, 2))
    signals = {"x": points[:, 0], "y": points[:, 1], "cx": np.full(200, 0.5)}
    s = np.linspace(-1, 1, 4001)
    one = np.ones_like(s)
    square = np.concatenate([np.c_[s, one], np.c_[s, -one], np.c_[one, s], np.c_[-one, s]])
    for formula, edge, inside in [
        ("in_box((x, y), (cx, 0), (1, 2))", square * [1, 2] + [0.5, 0], (abs(points - [0.5, 0]) <= [1, 2]).all(1)),
        (
            "in_ball([x, y], [cx, 0], 1)",
            np.c_[np.cos(4 * s) + 0.5, np.sin(4 * s)],
            np.hypot(*(points - [0.5, 0]).T) < 1,
        ),
        ("in_halfspace((x, y), (3, 4), 5)", np.c_[-1 + 4 * s * 2, 2 - 3 * s * 2], points @ [3, 4] <= 5),
    ]:
        distance = np.linalg.norm(points[:, None] - edge, axis=2).min(axis=1)
        np.testing.assert_allclose(robustness_signal(formula, signals), np.where(inside, 1, -1) * distance, atol=2e-3)


def test_formula_lengths():
    robot = "G[0,3](c > 0) and F[1,2](a > 0 and F[0,1] b > 0)"
    assert (future_length(robot), past_length(robot), future_length(robot, 0.1)) == (3, 0, 30)
    mixed = "G[0,2.5](x > 0 S[1,4] Y x > 0)"
    assert (future_length(mixed), past_length(mixed), future_length("G x > 0")) == (2, 5, np.inf)


def test_a_repeated_subformula_is_compiled_once():
    program = compile_discrete(parse("G[0,5](x > 1) or F(G[0,5](x > 1))"), 1, None, "robust")
    assert [i.op for i in program.instructions].count(Op.ALL) == 1


def test_working_memory_does_not_grow_with_the_formula():
    x = np.zeros(100_000)
    formula = " and ".join(f"G(F[0,{k}] x > {k})" for k in range(1, 40))
    robustness(formula, {"x": x[:9]}, 1)
    tracemalloc.start()
    robustness(formula, {"x": x}, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * x.nbytes
