"""Gets images of any size from CARLA's camera, which renders only some sizes well."""

import math
from typing import Any

import numpy as np

from ..arrays import Pixels
from ..errors import SimulatorFailure
from ..scene.mount import Mount

_LEAST_WIDTH = 128  # smaller images are rendered this large and averaged down, against aliasing
_ROW_MULTIPLE = 64  # rows of other widths are padded on Windows, which garbles the image


class Lens:
    """Renders wider than needed, with the field of view widened to match, and cuts the sides off."""

    def __init__(self, size: tuple[int, int]) -> None:
        self._height, self._width = size
        self._scale = math.ceil(_LEAST_WIDTH / self._width)
        if self._width * self._scale % 2:  # the two sides must be equal
            self._scale += 1
        self._used = self._width * self._scale
        self._rendered = math.ceil(self._used / _ROW_MULTIPLE) * _ROW_MULTIPLE

    def camera_settings(self, mount: Mount, rear_axle: float) -> dict[str, Any]:
        half_width = math.tan(math.radians(mount.field_of_view / 2)) * self._rendered / self._used
        attributes = {
            "image_size_x": self._rendered,
            "image_size_y": self._height * self._scale,
            "fov": round(2 * math.degrees(math.atan(half_width)), 6),
        }
        return {
            "location": (mount.forward - rear_axle, mount.right, mount.height),
            "pitch": mount.pitch,
            "attributes": attributes,
        }

    def to_rgb(self, bgra: bytes) -> Pixels:
        """Crop and shrink a rendered image to shape (1, height, width, 3)."""
        scale = self._scale
        if len(bgra) != self._height * scale * self._rendered * 4:
            raise SimulatorFailure("the camera image is the wrong size")
        side = (self._rendered - self._used) // 2
        rows = np.frombuffer(bgra, np.uint8).reshape(-1, self._rendered, 4)[:, side : side + self._used]
        blocks = rows.reshape(1, self._height, scale, self._width, scale, 4)
        total = blocks.sum(axis=2, dtype=np.uint32).sum(axis=3)
        image: Pixels = np.rint(total[..., 2::-1] / scale**2).astype(np.uint8)
        return image
