"""A car and its course from above."""

import cmath

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from stlrisk.sim import Scenario
from stlrisk.sim.arrays import Pixels
from stlrisk.sim.loop.episode import Episode

_SIZE = 256  # pixels
_SPAN = 40.0  # m
_SMOOTHING = 2  # drawn this many times larger
_OUTLINE = np.array([-0.7 - 0.85j, 2.7 - 0.85j, 3.3, 2.7 + 0.85j, -0.7 + 0.85j])  # m from the rear axle
_GRASS, _ROAD, _LINE, _CAR, _CRASHED = "#cfe3c4", "#55595e", "#ffffff", "#4db8ff", "#ff4d3d"


def from_above(scenario: Scenario, episode: Episode, car: int) -> Pixels:
    """Draw (height, width, 3) pixels around the car, with x right and y down. The road ends where crashes begin."""
    x, y, heading = episode.state.poses[car].tolist()
    axle = complex(x, y)
    size = _SIZE * _SMOOTHING

    def pixels(points: ArrayLike) -> list[tuple[float, float]]:
        placed = (np.asarray(points) - axle) * size / _SPAN + complex(size, size) / 2
        return [(point.real, point.imag) for point in placed.tolist()]

    centre, direction = scenario.course.at(episode.errors.station[car] + np.arange(-_SPAN, _SPAN, 0.5))
    to_edge = 1j * np.exp(1j * direction) * min(scenario.off_road, _SPAN)
    image = Image.new("RGB", (size, size), _GRASS)
    canvas = ImageDraw.Draw(image)
    left = centre - to_edge
    right = centre + to_edge
    for piece in np.column_stack([left[:-1], left[1:], right[1:], right[:-1]]):
        canvas.polygon(pixels(piece), fill=_ROAD)
    canvas.line(pixels(centre), fill=_LINE, width=_SMOOTHING)
    canvas.polygon(pixels(axle + _OUTLINE * cmath.rect(1, heading)), fill=_CRASHED if episode.crashed[car] else _CAR)
    return np.array(image.reduce(_SMOOTHING))
