"""The stub's dashboard camera.

The ground is flat, so a row of pixels sees one line across it. The renderer finds where the course crosses that line
and averages the road's cross-section over each pixel's width.
"""

import math
from functools import cache

import numpy as np

from ..arrays import Floats, Ints, Pixels, compiled
from ..course import Course, node
from ..mount import FIELD_OF_VIEW, FORWARD, HEIGHT, PITCH

_RANGE = 40.0  # m; beyond it the ground is haze
_HALF_SECTION = 5.0  # m
_CELL = 0.01  # m
_DASH = 3.0  # m on, then as many off
_GRASS, _ASPHALT, _PAINT = (78.0, 120.0, 58.0), (72.0, 72.0, 76.0), (235.0, 235.0, 228.0)
_SKY, _HAZE = (150.0, 185.0, 225.0), (120.0, 138.0, 120.0)
_NOISE_SAMPLES = 1 << 16


@cache
def _sections() -> Floats:
    """Running sums of colour across the road, (2, cells + 1, 3): without and with the dashed lane lines."""
    offset = np.abs(np.arange(-_HALF_SECTION, _HALF_SECTION, _CELL) + _CELL / 2)
    colours = np.full((2, len(offset), 3), _GRASS)
    colours[:, offset < 3.8] = _ASPHALT
    colours[:, np.abs(offset - 3.5) < 0.1] = _PAINT
    colours[1, np.abs(offset - 1.75) < 0.08] = _PAINT
    return np.concatenate([np.zeros((2, 1, 3)), np.cumsum(colours - _GRASS, axis=1)], axis=1)


@cache
def _grain(size: int) -> Floats:
    """Fixed normal draws. Each frame's noise is a stretch of them, chosen by its episode and step."""
    return np.random.default_rng(0).standard_normal(_NOISE_SAMPLES + size)


class Dashcam:
    """Renders one image per car and step. Lighting and noise depend on each episode's seed alone."""

    def __init__(self, course: Course, size: tuple[int, int], lighting: Ints) -> None:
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
        focal = width / 2 / math.tan(math.radians(FIELD_OF_VIEW / 2))
        down = math.radians(-PITCH)
        below = (np.arange(height) + 0.5 - height / 2) / focal
        drop = math.sin(down) + below * math.cos(down)
        depth = HEIGHT / np.where(drop > 0, drop, np.nan)
        # Per row: metres ahead of the rear axle (NaN for sky), and metres across one pixel.
        self._rows = np.column_stack([FORWARD + depth * (math.cos(down) - below * math.sin(down)), depth / focal])

    def capture(self, poses: Floats) -> Pixels:
        course = self._course
        course.errors(poses, self._progress)
        images = np.empty((len(poses), *self._size, 3), np.uint8)
        grain_at = (self._offset + self._step * (self._stride | 1)) % _NOISE_SAMPLES
        self._step += 1
        _render(
            course.nodes, course.spacing, course.closed, poses, self._progress, self._rows, _sections(), self._light,
            _grain(images[0].size), grain_at, images.reshape(len(poses), self._size[0], -1),
        )  # fmt: skip
        return images


@compiled
def _render(
    nodes: Floats, spacing: float, closed: bool, poses: Floats, progress: Ints, rows: Floats, sections: Floats,
    light: Floats, grain: Floats, grain_at: Ints, images: Pixels,
) -> None:  # fmt: skip
    size = images.shape[2]
    width = size // 3
    last = sections.shape[1] - 1.000001
    edges = np.zeros(size + 3)
    line = np.empty(size)
    gain = np.empty(size)
    for car in range(len(poses)):
        cos, sin = math.cos(poses[car, 2]), math.sin(poses[car, 2])
        index = progress[car]
        visible = True
        for i in range(size):
            gain[i] = light[car, i % 3]
        for row in range(len(rows) - 1, -1, -1):
            distance = rows[row, 0]
            pixel = rows[row, 1]
            centre = 0.0
            aligned = 1.0
            visible = visible and distance < _RANGE
            for _ in range(6 if visible else 0):  # Newton's method along the course
                x, y, road_cos, road_sin, _ = node(nodes, spacing, closed, index)
                dx, dy = x - poses[car, 0], y - poses[car, 1]
                aligned = road_cos * cos + road_sin * sin
                short = distance - (dx * cos + dy * sin)
                if aligned < 0.1:  # the road has turned out of sight
                    visible = False
                    break
                centre = dy * cos - dx * sin + short * (road_sin * cos - road_cos * sin) / aligned
                if abs(short) < 2 * spacing:
                    break
                index += int(min(short / aligned, 10.0) / spacing)
            cells = pixel * aligned / _CELL if visible else 1.0
            if visible:
                dashed = int(index * spacing // _DASH) % 2
                first = (_HALF_SECTION - centre * aligned) / _CELL - cells * width / 2
                for column in range(width + 1):
                    at = min(max(first + column * cells, 0.0), last)
                    cell = np.uint64(at)
                    for c in range(3):
                        low = sections[dashed, cell, c]
                        edges[3 * column + c] = low + (at - cell) * (sections[dashed, cell + np.uint64(1), c] - low)
            base = _GRASS if distance < _RANGE else _HAZE if distance == distance else _SKY
            for column in range(width):
                line[3 * column], line[3 * column + 1], line[3 * column + 2] = base
            road = 1 / cells if visible else 0.0
            level = light[car, 3]
            noise = grain[grain_at[car] + row * size :]
            out = images[car, row]
            for i in range(size):
                value = (line[i] + road * (edges[i + 3] - edges[i])) * gain[i] + level * noise[i]
                out[i] = np.int32(min(max(value + 0.5, 0.0), 255.0))
