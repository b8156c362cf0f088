"""The reference path, and the paper's errors of a car against it.

The frame is CARLA's: y lies to the right of x, and headings, curvature and errors are positive to the right.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, compiled
from ..errors import require

SPACING = 0.1
MAX_LENGTH = 50_000.0
PREVIEW = 6.26
"""Metres along the course from the rear axle to the expert's target: 5 m ahead of the car's origin."""

_MOST_NODES_PER_STEP = 200


class Errors(NamedTuple):
    c_e: Floats
    theta_e: Floats
    curvature: Floats
    ahead: Floats  # (batch, 2): the course PREVIEW metres on, forward and right of the nearest course point
    station: Floats  # metres along the course to that point


@dataclass(frozen=True, eq=False)
class Course:
    """A path sampled every `spacing` metres. An open one goes straight on past its ends.

    `nodes` is (M, 6): x, y, heading, its cosine and sine, and the curvature from this node to the next.

    >>> round(Course.from_segments([(40, 0), (30, -0.02)]).length, 6)  # a straight, then a left turn
    70.0
    """

    nodes: Floats
    spacing: float
    closed: bool = False
    arcs: tuple[Sequence[Sequence[float]], Sequence[float]] | None = None  # what `from_segments` built it from

    @classmethod
    def from_samples(cls, x: Floats, y: Floats, heading: Floats, spacing: float, closed: bool = False) -> "Course":
        """Build a course from evenly spaced poses with unwrapped headings. A closed one ends with its first pose."""
        curvature = np.append(np.diff(heading) / spacing, 0.0)
        nodes = np.column_stack([x, y, heading, np.cos(heading), np.sin(heading), curvature])
        return cls(nodes[:-1] if closed else nodes, spacing, closed)

    @classmethod
    def from_segments(cls, segments: Sequence[Sequence[float]], start: Sequence[float] = (0.0, 0.0, 0.0)) -> "Course":
        """Build a course from arcs, each (length in m, curvature in 1/m), and a start (x, y, heading in degrees)."""
        name = "scenario.course.segments"
        require(len(segments) > 0 and all(len(s) == 2 for s in segments), name, segments, "[length, curvature] pairs")
        lengths, curvatures = np.array(segments, dtype=np.float64).T
        total = float(lengths.sum())
        require(lengths.min() > 0 and total <= MAX_LENGTH, name, segments, "positive lengths, 50 km at most in all")
        require(bool(np.abs(curvatures).max() <= 0.5), name, segments, "arcs with a curvature within 0.5 per metre")
        s = np.linspace(0, total, math.ceil(total / SPACING) + 1)
        turned = np.interp(s, np.cumsum([0, *lengths]), np.cumsum([0, *(lengths * curvatures)]))
        heading = math.radians(start[2]) + turned
        chords = s[1] * np.sinc(np.diff(heading) / (2 * np.pi)) * np.exp(0.5j * (heading[1:] + heading[:-1]))
        points = complex(start[0], start[1]) + np.append(0, np.cumsum(chords))
        course = cls.from_samples(points.real, points.imag, heading, float(s[1]))
        return replace(course, arcs=(segments, start))

    @property
    def length(self) -> float:
        """Metres."""
        gaps = len(self.nodes) if self.closed else len(self.nodes) - 1
        return self.spacing * gaps

    @property
    def waypoints(self) -> Floats:
        """(n, 2) evenly spaced points from the start, about a metre apart. An open course's end is the last."""
        return self._waypoints.copy()

    @cached_property
    def _waypoints(self) -> Floats:
        gaps = max(round(self.length), 1)
        points, _ = self.at(np.arange(gaps + (not self.closed)) * self.length / gaps)
        return np.column_stack([points.real, points.imag])

    def start_poses(self, c_e: Floats, theta_e: Floats) -> Floats:
        """Poses (batch, 3) at the start of the course with the given errors."""
        x, y, heading, cos, sin, _ = self.nodes[0]
        return np.column_stack([x - sin * c_e, y + cos * c_e, heading + theta_e])

    def at(self, stations: Floats) -> tuple[NDArray[np.complex128], Floats]:
        """The points, as x + iy, and the headings at these distances along the course."""
        index = np.floor(np.nan_to_num(stations) / self.spacing).astype(np.int64)
        if not self.closed:
            index = np.clip(index, 0, len(self.nodes) - 1)
        along = stations - index * self.spacing
        x, y, heading, _, _, curvature = np.moveaxis(self.nodes[index % len(self.nodes)], -1, 0)
        is_before_start = (stations < 0) & (not self.closed)
        turn = np.where(is_before_start, 0.0, curvature * along)
        return x + 1j * y + along * np.exp(1j * (heading + turn / 2)), heading + turn

    def curvature_at(self, stations: Floats) -> Floats:
        """The curvature, in 1/m, at these distances along the course. An open one is straight beyond its ends."""
        found = np.empty(stations.shape)
        _look_up_curvature(self.nodes, self.spacing, self.closed, np.ravel(stations), found.reshape(-1))
        return found

    def errors(self, poses: Floats, progress: Ints) -> Errors:
        """The cross-track and orientation errors of poses (batch, 3), with theta_e = theta - theta_t.

        `progress` holds each car's last node and is updated. Searching on from there keeps a car on its own stretch
        where the course passes close to itself.
        """
        out = np.empty((6, len(poses)))
        _measure(self.nodes, self.spacing, self.closed, poses, progress, out)
        return Errors(out[0], out[1], out[2], out[3:5].T, out[5])


@compiled
def node(nodes: Floats, spacing: float, closed: bool, index: int) -> tuple[float, float, float, float, float]:
    """x, y, cosine, sine and curvature at any node number, before the start and past the end too."""
    i = index % len(nodes) if closed else min(max(index, 0), len(nodes) - 1)
    beyond = 0.0 if closed else (index - i) * spacing
    cos, sin = nodes[i, 3], nodes[i, 4]
    return nodes[i, 0] + beyond * cos, nodes[i, 1] + beyond * sin, cos, sin, 0.0 if beyond else nodes[i, 5]


@compiled
def _look_up_curvature(nodes: Floats, spacing: float, closed: bool, stations: Floats, out: Floats) -> None:
    for i in range(len(stations)):
        is_finite = math.isfinite(stations[i])
        out[i] = node(nodes, spacing, closed, math.floor(stations[i] / spacing))[4] if is_finite else math.nan


@compiled
def _measure(nodes: Floats, spacing: float, closed: bool, poses: Floats, progress: Ints, out: Floats) -> None:
    preview = PREVIEW / spacing
    for car in range(len(poses)):
        i = progress[car]
        direction = 0
        for _ in range(_MOST_NODES_PER_STEP):
            x, y, cos, sin, curvature = node(nodes, spacing, closed, i)
            dx, dy = poses[car, 0] - x, poses[car, 1] - y
            forward, right = dx * cos + dy * sin, dy * cos - dx * sin
            along = forward / max(1 - curvature * right, 0.1)
            move = 1 if along > spacing else -1 if along < 0 else 0
            if move == 0 or move == -direction:
                break
            i = i + move
            direction = move
        progress[car] = i
        turn = curvature * along
        heading = nodes[i % len(nodes) if closed else min(max(i, 0), len(nodes) - 1), 2] + turn
        out[0, car] = right - 0.5 * turn * forward
        theta_e = poses[car, 2] - heading
        out[1, car] = theta_e - 2 * math.pi * math.floor(theta_e / (2 * math.pi) + 0.5)
        out[2, car] = curvature
        out[5, car] = i * spacing + along
        target = along / spacing + preview
        far_x, far_y, far_cos, far_sin, _ = node(nodes, spacing, closed, i + int(target))
        rest = (target - int(target)) * spacing
        dx, dy = far_x + rest * far_cos - x - along * cos, far_y + rest * far_sin - y - along * sin
        cos, sin = cos - turn * sin, sin + turn * cos
        out[3, car] = dx * cos + dy * sin
        out[4, car] = dy * cos - dx * sin
