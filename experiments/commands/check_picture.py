"""The picture of a recorded drive beside the stub's predictions of it."""

import numpy as np

from stlrisk.sim.stub.prediction import HORIZONS, Prediction, RecordedDrive

from ..report.page import colour, figure, png, style

_MOST_DRAWN = 40


def prediction_picture(drive: RecordedDrive, prediction: Prediction) -> bytes:
    with style():
        picture = figure(11, 4.8)
        plan, errors = picture.subplots(1, 2)
        plan.plot(drive.x, drive.y, c="k", lw=2.5, alpha=0.25, label="recorded")
        every = max(max(HORIZONS) + 1, len(prediction.paths) // _MOST_DRAWN)
        for index, path in enumerate(prediction.paths[::every]):
            label = None if index else f"the stub, for {max(HORIZONS)} s from each dot"
            plan.plot(*path.T, c=colour(0), lw=1, marker="o", markevery=[0], ms=3, label=label)
        plan.set(title="The drive", xlabel="x (m)", ylabel="y (m)")
        plan.set_aspect("equal", adjustable="datalim")
        plan.invert_yaxis()  # CARLA's y lies to the right of x
        plan.legend()
        for index, (horizon, error) in enumerate(zip(HORIZONS, prediction.position_errors, strict=True)):
            errors.plot(np.arange(1, len(error) + 1), error, c=colour(index + 1), lw=1, label=f"after {horizon} s")
        errors.set(title="The stub's position error", xlabel="window (one starts each second)", ylabel="m", ylim=0)
        errors.legend()
        return png(picture)
