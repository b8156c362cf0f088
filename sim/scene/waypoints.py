"""A smooth course through waypoints that may be dense, sparse, repeated or noisy."""

import math

import numpy as np
import scipy  # its parts load on first use, which keeps the CARLA client quick to start
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import SimError
from .course import MAX_LENGTH, SPACING, Course

TIGHTEST_TURN = 4.0  # m: about the least radius that a real car can drive
_IF_A_MODEL = "if it is a 1:10 model track, set scenario.course.scale=10"
_CHORD = 0.5  # m: bends are measured between points this far apart
_GROUP = 1.5  # m: points this close together are averaged
_GRID = 0.5  # m
_LEAST_SMOOTHING = 1.0  # m
_CURVATURE_NOISE = 0.001  # 1/m: what the smoothing aims to leave


def course_from_waypoints(points: ArrayLike, closed: bool | None = None) -> Course:
    """Fit a course to waypoints.

    Args:
        points: (M, 2) x and y in metres, in driving order. They may be dense, sparse, repeated or noisy.
        closed: whether they are a loop. With None, they are if they end at their start.

    Returns:
        A smooth `Course`.

    >>> round(course_from_waypoints([(0, 0), (30, 40)]).length)
    50
    """
    raw = np.asarray(points, dtype=np.float64)
    if raw.ndim != 2 or raw.shape[1] != 2 or not len(raw) or not np.isfinite(raw).all():
        raise SimError(f"waypoints must be rows of two finite numbers, x and y in metres; these have shape {raw.shape}")
    groups = _average_neighbours(raw - raw[0])
    if len(groups) < 2:
        raise SimError("the waypoints span under 2 m; give x and y in metres, not degrees of latitude and longitude")
    if closed is None:
        closed = _looks_closed(groups)
    if closed and len(groups) < 4:
        raise SimError("a closed course needs at least four distinct waypoints")
    if closed:
        while len(groups) > 3 and math.dist(groups[-1], groups[0]) < _GROUP / 2:
            groups = groups[:-1]
        groups = np.vstack([groups, groups[:1]])
    distance = _distance(groups)
    if distance[-1] > MAX_LENGTH:
        raise SimError(
            f"the course is {distance[-1] / 1000:.0f} km long and the limit is 50; check that it is in metres"
        )
    # A smoother of reach r leaves a curvature noise of about 0.25 * noise * sqrt(spacing) / r ** 2.5.
    noise = _noise(groups, distance) * math.sqrt(float(np.median(np.diff(distance))))
    reach = max(_LEAST_SMOOTHING, (0.25 * noise / _CURVATURE_NOISE) ** 0.4)
    smooth = _smooth(_even_grid(groups, distance, closed), min(reach, 6.0), closed)
    if not closed:  # averaging pulled the ends in; put them back level with the first and last waypoint
        smooth = _extend(_extend(smooth, raw[-1] - raw[0])[::-1], np.zeros(2))[::-1]
    course = _sample(smooth + raw[0], closed)
    sharpest = int(np.abs(course.nodes[:, 5]).argmax())
    if abs(course.nodes[sharpest, 5]) > 1:
        x, y = course.nodes[sharpest, :2]
        raise SimError(
            f"the waypoints double back, or bend too tightly for a car, near ({x:.1f}, {y:.1f}); list them in driving "
            f"order, or {_IF_A_MODEL}"
        )
    return course


def deviation(course: Course, points: Floats) -> float:
    """The greatest distance from a waypoint to the course, in metres."""
    return float(scipy.spatial.KDTree(course.nodes[:, :2]).query(points)[0].max())


def fit_warnings(course: Course, points: Floats, source: str) -> list[str]:
    """Warn if the course that was fitted to the waypoints in the file `source` misses them or bends too tightly."""
    warnings = []
    off = deviation(course, points)
    if off > 0.5:
        warnings.append(f"The smoothed course passes up to {off:.1f} m from the waypoints in {source}.")
    curvature = float(np.abs(course.nodes[:, 5]).max())
    if curvature > 1 / TIGHTEST_TURN:
        warnings.append(
            f"The course in {source} has a bend of radius {1 / curvature:.2g} m, too tight for a real car; "
            f"{_IF_A_MODEL}."
        )
    return warnings


def tightest_radius(points: Floats) -> float:
    """The least radius of a circle through three successive waypoints, in metres, for waypoints without noise."""
    _, spaced = np.unique(_distance(points) // _CHORD, return_index=True)
    steps = np.diff(points[spaced, 0] + 1j * points[spaced, 1])
    turns = np.abs(np.angle(steps[1:] * steps[:-1].conj()))
    lengths = (np.abs(steps[1:]) + np.abs(steps[:-1])) / 2
    curvature = float((2 * np.sin(turns / 2) / np.maximum(lengths, 1e-9)).max(initial=0))
    return 1 / curvature if curvature else math.inf


def _distance(points: Floats) -> Floats:
    return np.append(0.0, np.cumsum(np.hypot(*np.diff(points, axis=0).T)))


def _spline(distance: Floats, points: Floats, closed: bool) -> "scipy.interpolate.CubicSpline":
    return scipy.interpolate.CubicSpline(distance, points, bc_type="periodic" if closed else "not-a-knot")


def _average_neighbours(points: Floats) -> Floats:
    """Average each run of nearby points, which removes repeats, standstills and the back steps of dense noise."""
    rows = points.tolist()
    starts = [0]
    (x, y) = rows[0]
    count = 1
    for i, point in enumerate(rows[1:], 1):
        if math.dist(point, (x / count, y / count)) > _GROUP * 2 / 3:
            starts.append(i)
            x = y = count = 0
        x = x + point[0]
        y = y + point[1]
        count = count + 1
    means: Floats = np.add.reduceat(points, starts) / np.diff([*starts, len(points)])[:, None]
    return means


def _looks_closed(points: Floats) -> bool:
    if len(points) < 4:
        return False
    steps = np.diff(points, axis=0)
    gap = points[0] - points[-1]
    size = math.hypot(*gap)
    onward = gap @ steps[-1] > 0 and gap @ steps[0] > 0
    return bool(size < _GROUP or (onward and size <= 1.5 * np.median(np.hypot(*steps.T))))


def _noise(points: Floats, distance: Floats) -> float:
    """The scatter of the points, from each one's distance to the cubic through its four neighbours."""
    n = len(points) - 4
    if n < 4:
        return 0.0
    s = np.stack([distance[k : k + n] for k in range(5)])
    weights = np.stack([1 / np.prod(s[k] - np.delete(s, k, axis=0), axis=0) for k in range(5)])
    weights /= np.linalg.norm(weights, axis=0)
    residual = np.sum([weights[k, :, None] * points[k : k + n] for k in range(5)], axis=0)
    return 1.48 * float(np.median(np.hypot(*residual.T)))


def _even_grid(points: Floats, distance: Floats, closed: bool) -> Floats:
    """A spline through the points, sampled evenly. A gap far longer than its neighbours is a straight."""
    gaps = np.diff(distance)
    beside = np.minimum(np.append(gaps[1:], np.inf), np.append(np.inf, gaps[:-1]))
    pieces = np.where(gaps > 4 * beside, np.ceil(gaps / beside), 1).astype(np.int64)
    filled = np.concatenate(
        [*(np.linspace(points[i], points[i + 1], k, endpoint=False) for i, k in enumerate(pieces)), points[-1:]]
    )
    distance = _distance(filled)
    grid = np.linspace(0, distance[-1], max(8, math.ceil(distance[-1] / _GRID)), endpoint=not closed)
    return np.asarray(_spline(distance, filled, closed)(grid))


def _smooth(points: Floats, reach: float, closed: bool) -> Floats:
    """Whittaker's smoother on third differences, which evens out curvature and hardly shrinks an arc."""
    from scipy.sparse.linalg import spsolve

    n = len(points)
    rows = np.repeat(np.arange(n if closed else n - 3), 4)
    columns = (rows + np.arange(len(rows)) % 4) % n
    third = scipy.sparse.csc_array((np.tile([-1.0, 3.0, -3.0, 1.0], len(rows) // 4), (rows, columns)))
    smooth = np.asarray(
        spsolve(scipy.sparse.eye_array(n, format="csc") + (reach / _GRID) ** 6 * (third.T @ third), points)
    )
    return np.vstack([smooth, smooth[:1]]) if closed else smooth


def _extend(points: Floats, target: Floats) -> Floats:
    direction = (points[-1] - points[-2]) / math.dist(points[-1], points[-2])
    missing = float((target - points[-1]) @ direction)
    return np.vstack([points, points[-1] + missing * direction]) if missing > SPACING else points


def _sample(points: Floats, closed: bool) -> Course:
    distance = _distance(points)
    spline = _spline(distance, points, closed)
    s = np.linspace(0, distance[-1], math.ceil(distance[-1] / SPACING) + 1)
    x, y = spline(s).T
    dx, dy = spline(s, 1).T
    return Course.from_samples(x, y, np.unwrap(np.arctan2(dy, dx)), float(s[1]), closed)
