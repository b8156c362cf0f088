import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stlrisk.sim.traces import Ending, from_episodes, select

EPISODE = st.tuples(st.lists(st.floats(-9, 9), min_size=1, max_size=6), st.sampled_from(Ending))


@given(st.lists(EPISODE, min_size=1, max_size=5))
def test_episodes_of_any_length_come_back_as_they_were_given(episodes):
    values, endings = zip(*episodes, strict=True)
    traces = from_episodes(range(len(episodes)), 0.1, [{"x": np.array(x)} for x in values], endings)
    for number, (x, ending) in enumerate(episodes):
        alone = select(traces, [number])
        assert alone.episode(0)["x"].tolist() == x and alone.endings.tolist() == [ending]
        assert alone.episode(0)["crashed"].tolist() == [False] * (len(x) - 1) + [ending == Ending.CRASHED]
        assert alone.signals["x"][0, -1] == x[-1]
