"""Keeps a bounded number of small pictures of an episode."""

from __future__ import annotations

from typing import Any, Callable

from ..kit.faults import SetupFault

MOST_FRAMES = 120
LONGEST_SIDE = 600  # pixels


class Frames:
    """Evenly spaced pictures, which thin out as the episode goes on, and the last one."""

    def __init__(self, picture: Callable[[], Any]) -> None:
        self._picture = picture
        self._every = 1
        self._kept: dict[int, Any] = {}

    def offer(self, sample: int, is_last: bool) -> None:
        if len(self._kept) == MOST_FRAMES:
            self._every *= 2
            self._kept = {earlier: frame for earlier, frame in self._kept.items() if earlier % self._every == 0}
        if sample % self._every and not is_last:
            return
        frame = self._picture()
        if getattr(frame, "ndim", 0) != 3 or frame.shape[2] not in (3, 4) or frame.dtype != "uint8":
            raise SetupFault("the environment does not render RGB arrays")
        stride = -(-max(frame.shape) // LONGEST_SIDE)
        self._kept[sample] = frame[::stride, ::stride, :3].copy()

    def packed(self) -> dict[str, Any]:
        shapes = {frame.shape for frame in self._kept.values()}
        if len(shapes) > 1:
            raise SetupFault("the environment's pictures change in size")
        pixels = b"".join(frame.tobytes() for frame in self._kept.values())
        return {"samples": list(self._kept), "shape": (len(self._kept), *shapes.pop()), "pixels": pixels}
