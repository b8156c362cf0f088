"""The stub's dashboard camera.

The ground is flat, so a row of pixels sees one line across it. The renderer finds where the course crosses that line
and averages the road's cross-section over each pixel's width.
"""

import math
from functools import cache

import numpy as np

from ..arrays import Floats, Ints, Pixels, compiled
from ..scene.course import Course, node
from ..scene.mount import Mount

_RANGE = 40.0  # m; beyond it the ground is haze
_PAVING = 3.8  # m to either side of the course, as are the next two
_EDGE_LINE = (3.4, 3.6)
_LANE_LINE = (1.67, 1.83)
_DASH = 3.0  # m on, then as many off
_GRASS, _ASPHALT, _PAINT = (78.0, 120.0, 58.0), (72.0, 72.0, 76.0), (235.0, 235.0, 228.0)
_SKY, _HAZE = (150.0, 185.0, 225.0), (120.0, 138.0, 120.0)
_NOISE_SAMPLES = 1 << 16
_NEWTON_STEPS = 6


@cache
def _grain(size: int) -> Floats:
    """Fixed normal draws. Each frame's noise is a stretch of them, chosen by its episode and step."""
    return np.random.default_rng(0).standard_normal(_NOISE_SAMPLES + size)


class Dashcam:
    """Renders one image per car and step. Lighting and noise depend on each episode's seed alone."""

    def __init__(self, course: Course, size: tuple[int, int], lighting: Ints, mount: Mount) -> None:
        self._right = mount.right
        self._course = course
        self._size = size
        self._step = 0
        self._progress = np.zeros(len(lighting), np.int64)
        draws = np.array([np.random.default_rng(seed).random(7) for seed in lighting])
        brightness = 0.55 + 0.6 * draws[:, :1]
        tint = 0.9 + 0.2 * draws[:, 1:4]
        self._light = np.column_stack([brightness * tint, 2 + 10 * draws[:, 4]])  # gains, and noise in grey levels
        self._offset, self._stride = (draws[:, 5:] * _NOISE_SAMPLES).astype(np.int64).T
        height, width = size
        focal = width / 2 / math.tan(math.radians(mount.field_of_view / 2))
        down = math.radians(-mount.pitch)
        below = (np.arange(height) + 0.5 - height / 2) / focal
        drop = math.sin(down) + below * math.cos(down)
        depth = mount.height / np.where(drop > 0, drop, np.nan)
        # Per row: metres ahead of the rear axle (NaN for sky), and metres across one pixel.
        on_ground = mount.forward + depth * (math.cos(down) - below * math.sin(down))
        self._rows = np.column_stack([on_ground, depth / focal])
        ahead = self._rows[:, :1]
        self._backdrop = np.repeat(np.select([ahead < _RANGE, np.isnan(ahead)], [_GRASS, _SKY], _HAZE).T, width, axis=1)

    def capture(self, poses: Floats) -> Pixels:
        course = self._course
        if self._right:
            heading = poses[:, 2]
            poses = poses + self._right * np.column_stack([-np.sin(heading), np.cos(heading), 0 * heading])
        course.errors(poses, self._progress)
        images = np.empty((len(poses), *self._size, 3), np.uint8)
        grain_at = (self._offset + self._step * (self._stride | 1)) % _NOISE_SAMPLES
        self._step += 1
        _render(
            course.nodes, course.spacing, course.closed, poses, self._progress, self._rows, self._backdrop,
            self._light, _grain(images[0].size), grain_at, images.reshape(len(poses), -1),
        )  # fmt: skip
        return images


@compiled
def _render(
    nodes: Floats, spacing: float, closed: bool, poses: Floats, progress: Ints, rows: Floats, backdrop: Floats,
    light: Floats, grain: Floats, grain_at: Ints, images: Pixels,
) -> None:  # fmt: skip
    """Fill `images`, each flat by row, column and colour. Unsigned indices spare a test for negative ones."""
    height = len(rows)
    width = images.shape[1] // height // 3
    tops, crossings = _find_roads(nodes, spacing, closed, poses, progress, rows)
    paved = np.empty((height, width))
    painted = np.empty((height, width))
    for car in range(len(poses)):
        top = tops[car]
        for row in range(top, height):
            centre = crossings[row, car, 0]
            pixel = crossings[row, car, 1]
            dashed = crossings[row, car, 2]
            per_metre = 1 / pixel
            for column in range(width):
                left = (column - width / 2) * pixel - centre
                right = left + pixel
                edge_lines = _on_either_side(left, right, _EDGE_LINE)
                paved[row, column] = _overlap(left, right, -_PAVING, _PAVING) * per_metre
                painted[row, column] = (edge_lines + dashed * _on_either_side(left, right, _LANE_LINE)) * per_metre
        paved[:top] = 0
        painted[:top] = 0
        gains = light[car, 0], light[car, 1], light[car, 2]
        level = light[car, 3]
        noise = np.uint64(grain_at[car])
        for i in range(height * width):
            for c in range(3):
                at = np.uint64(3 * i + c)
                road = paved.flat[i] * (_ASPHALT[c] - _GRASS[c]) + painted.flat[i] * (_PAINT[c] - _ASPHALT[c])
                value = (backdrop[c, i] + road) * gains[c] + level * grain[noise + at]
                images[car, at] = min(max(np.int32(value + 0.5), np.int32(0)), np.int32(255))


@compiled
def _overlap(left: float, right: float, low: float, high: float) -> float:
    return max(min(right, high) - max(left, low), 0.0)


@compiled
def _on_either_side(left: float, right: float, line: tuple[float, float]) -> float:
    return _overlap(left, right, line[0], line[1]) + _overlap(left, right, -line[1], -line[0])


@compiled
def _find_roads(
    nodes: Floats, spacing: float, closed: bool, poses: Floats, progress: Ints, rows: Floats
) -> tuple[Ints, Floats]:
    """Find each car's highest row that sees the road, and from there down where each row meets it, (rows, cars, 3).

    That is the course's offset and a pixel's width, both in metres across the road, and 1 beside a dash. The cars are
    in the innermost loop, since the processor can overlap their sums, and not those of one car.
    """
    count = len(poses)
    tops = np.empty(count, np.int64)
    crossings = np.empty((len(rows), count, 3))
    indices = np.empty(count, np.int64)
    cosines = np.empty(count)
    sines = np.empty(count)
    for car in range(count):
        tops[car] = len(rows)
        indices[car] = progress[car]
        cosines[car], sines[car] = math.cos(poses[car, 2]), math.sin(poses[car, 2])
    searching = np.empty(count, np.int64)  # the first `left` are the cars that have yet to meet the road in this row
    for row in range(len(rows) - 1, -1, -1):
        distance = rows[row, 0]
        if not distance < _RANGE:
            break
        left = 0
        for car in range(count):
            searching[left] = car
            left += tops[car] == row + 1
        for step in range(_NEWTON_STEPS):  # along the course
            tried, left = left, 0
            for place in range(tried):
                car = searching[place]
                cos, sin = cosines[car], sines[car]
                x, y, road_cos, road_sin, _ = node(nodes, spacing, closed, indices[car])
                dx, dy = x - poses[car, 0], y - poses[car, 1]
                aligned = road_cos * cos + road_sin * sin
                short = distance - (dx * cos + dy * sin)
                if aligned < 0.1:  # the road has turned out of sight
                    continue
                if not abs(short) < 2 * spacing:
                    indices[car] += int(min(short / aligned, 10.0) / spacing)
                    if step + 1 < _NEWTON_STEPS:
                        searching[left] = car
                        left += 1
                        continue
                tops[car] = row
                crossings[row, car, 0] = (dy * cos - dx * sin) * aligned + short * (road_sin * cos - road_cos * sin)
                crossings[row, car, 1] = rows[row, 1] * aligned
                crossings[row, car, 2] = math.floor(indices[car] * spacing / _DASH) % 2
    return tops, crossings
