"""`stlrisk check`: test the CARLA adapter on the user's servers, and see how well the stub predicts CARLA."""

import hashlib
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from stlrisk.sim import Scenario
from stlrisk.sim.carla.adapter import CarlaVehicles
from stlrisk.sim.carla.live_check import LiveCheck
from stlrisk.sim.carla.simulator import CarlaSimulator
from stlrisk.sim.scene.car import Car
from stlrisk.sim.stub.prediction import HORIZONS, Prediction, RecordedDrive, predict

from .. import console
from ..errors import InputError
from ..planning.car.set_up import car_simulator
from ..reading.reader import read_logs
from ..reporting.page import colour, figure, png, style
from ..settings.compose import compose
from ..settings.config import CheckConfig
from ..settings.overrides import Override
from ..settings.request import Nested, PathLike, request_for
from ..settings.schema import build
from ..shared.logs import Remarks
from ..shared.manifest import Identity
from ..storage.files import write_atomically, write_csv
from ..storage.folder import Folder, new_path
from .results import may_keep_nothing

_COLUMNS = [column.name for column in fields(RecordedDrive)]
_MOST_DRAWN = 40


@may_keep_nothing
def check(
    *arguments: str,
    sim: Nested = None,
    traces: PathLike | None = None,
    out: PathLike | Literal[False] | None = None,
    **keys: Any,
) -> None:
    """Do what `stlrisk check` does: test your CARLA servers, or replay a drive that was recorded on one.

    Every key of the command is a keyword, or a "KEY=VALUE" string. It raises `InputError` if a check fails. It also
    writes check.csv and check.png, which say how well the stub predicts that CARLA.

    >>> check(sim={"servers": ["127.0.0.1:2000"]})  # doctest: +SKIP
    >>> check(traces="drive.csv", sim={"car": "tesla_model3"}, out="checked")  # doctest: +SKIP
    """
    request = request_for(**locals())
    given = request.overrides
    if any(override.key == "traces" for override in given) and all(override.key != "sim" for override in given):
        given.insert(0, Override("sim", "stub"))
    data = compose("check", given)
    config = build(CheckConfig, data)
    simulator = car_simulator(config.scenario, config.sim)
    if isinstance(simulator, CarlaSimulator) == (config.traces is not None):
        raise InputError("check either a CARLA server, or traces=FILE on the stub; leave `sim` out")
    drive = _read_drive(Path(config.traces).expanduser(), config) if config.traces else None
    identity = simulator.identity | {
        "drive": drive and hashlib.sha256(np.append(drive.t, drive.x).tobytes()).hexdigest()
    }
    folder = Folder(new_path(config.out), "check", Identity(identity), outputs=("check.csv", "check.png", "drive.csv"))
    with folder.locked():
        folder.manifest.simulator.name = simulator.layout.name
        folder.begin(data)
        if drive:
            _compare(drive, simulator.scenario.car, simulator.scenario, folder.path)
        elif isinstance(simulator, CarlaSimulator):
            _check_servers(simulator, folder.path)
        folder.finish()


def _check_servers(simulator: CarlaSimulator, folder: Path) -> None:
    settings = simulator.carla
    failed = []
    for server in settings.servers:
        with CarlaVehicles(server, settings) as vehicles:
            described = vehicles.prepare(simulator.scenario)
            console.say(f"{server}: CARLA {described['version']}, {settings.map}, {settings.blueprint}")
            live = LiveCheck(vehicles, simulator.scenario)
            checks = live.checks()
            console.table(["check", "result", "measured"], checks)
            failed += [f"{each.name} on {server}" for each in checks if each.result == "FAILED"]
            if server == settings.servers[0] and not failed:
                rows = pd.DataFrame(live.record())
                write_csv(folder / "drive.csv", rows)
                write_atomically(folder / "car.json", simulator.files(described)["car.json"])
                drive = RecordedDrive(*(rows[name].to_numpy() for name in _COLUMNS))
                _compare(drive, vehicles.car, simulator.scenario, folder)
    if failed:
        raise InputError(f"the live check failed: {'; '.join(failed)}. Do not trust results from this set-up")


def _read_drive(path: Path, config: CheckConfig) -> RecordedDrive:
    config.check_log_keys()
    keys = replace(config, new_episode=config.new_episode or "never")  # a gear does not split the drive
    logs = read_logs([path], [name for name in _COLUMNS if name != "t"], keys, Remarks())
    if len(logs.labels) > 1:
        raise InputError(f"{path} holds {len(logs.labels)} episodes; give one drive")
    drive = RecordedDrive(t=logs.times / 1e9, **{name: logs.signals[name] for name in _COLUMNS if name != "t"})
    if not all(np.isfinite(values).all() for values in vars(drive).values()):
        raise InputError(f"{path} has a value that is not finite; correct it or remove the row")
    if np.abs(drive.steer).max() > 1:
        raise InputError(f"steer in {path} must be CARLA's control, from -1 to 1, and not an angle")
    steps = np.diff(drive.x + 1j * drive.y)
    by_position = np.abs(steps).sum()  # metres, as is the next
    by_speed = np.trapezoid(np.hypot(drive.speed, drive.vy), drive.t)
    if not by_position or not 0.8 * by_position <= by_speed <= 1.25 * by_position:
        raise InputError(f"the speed in {path} does not fit its x and y; give t in seconds, metres, and m/s")
    if np.sum(steps * np.exp(-1j * drive.yaw[1:])).real < 0.8 * by_position:
        raise InputError(f"the yaw in {path} does not point along its x and y; give it in radians")
    return drive


def _compare(drive: RecordedDrive, car: Car | None, scenario: Scenario, folder: Path) -> None:
    prediction = predict(drive, car, scenario.tire_friction)
    windows = len(prediction.paths)
    table = pd.DataFrame({"horizon": HORIZONS})
    table["position_error"] = np.sqrt(np.mean(prediction.position_errors**2, axis=1))
    table["heading_error"] = np.sqrt(np.mean(prediction.heading_errors**2, axis=1))
    table["windows"] = windows
    write_csv(folder / "check.csv", table)
    write_atomically(folder / "check.png", _picture(drive, prediction))
    console.say(f"\nThe stub's error, as the root mean square over {windows} windows of the recorded drive:")
    rows = [(f"{after:g} s", f"{metres:.2f} m", f"{angle:.3f} rad") for after, metres, angle, _ in table.to_numpy()]
    console.table(["after", "position", "heading"], rows)
    console.say(f"Picture: {folder / 'check.png'}")


def _picture(drive: RecordedDrive, prediction: Prediction) -> bytes:
    """Draw the recorded drive beside the stub's predictions of it."""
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
