import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from stlrisk.risk.region.grid import OUTSIDE, Grid

VALUES = st.one_of(st.floats(-1e12, 1e12), st.sampled_from([0.0, 1.0, np.nextafter(1.0, 2), 2.0]))


@settings(max_examples=60)
@given(arrays(float, st.tuples(st.integers(1, 30), st.integers(1, 3)), elements=VALUES), st.integers(0, 99))
def test_the_boxes_hold_each_point_of_the_chosen_cells_once_and_no_other(starts, seed):
    grid = Grid.over(starts)
    assert (grid.locate(starts) != OUTSIDE).all() and grid.near(starts)[grid.locate(starts)].all()
    rng = np.random.default_rng(seed)
    is_chosen = rng.random(np.prod(grid.shape)) < 0.6
    corners = rng.permutation(np.concatenate(grid.corners()))[:40]
    points = np.concatenate([starts, corners, np.nextafter(corners, np.inf), (starts + starts[::-1]) / 2])
    low, high = grid.boxes(is_chosen)
    holders = ((low <= points[:, None]) & (points[:, None] <= high)).all(axis=2).sum(axis=1)
    cells = grid.locate(points)
    assert (holders == ((cells != OUTSIDE) & is_chosen[cells])).all()
