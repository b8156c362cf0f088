"""Draws the pictures in docs/. Run it with the project's Python, from anywhere."""

import base64
import contextlib
import io
import json
import re
import shlex
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure
from matplotlib.image import imread

from stlrisk.experiments import explain, region, run, stress, sweep

DOCS = Path(__file__).resolve().parents[1] / "docs"
LIMIT = 2.25  # m, phi1's
SECONDS = 6
WIDE_STARTS = (  # as in docs/region.md
    "controllers=[il_full,cbf_full,stanley]", "episodes=2000", "scenario.duration=10", "formula=G(abs(c_e) <= 2.25)",
    "scenario.initial.cross_track=[-2,2]", "scenario.initial.heading=[-0.8,0.8]",
)  # fmt: skip
OUTLINE = np.array([-0.6 - 0.85j, 2.6 - 0.85j, 3.1, 2.6 + 0.85j, -0.6 + 0.85j])  # about the rear axle


def copy_picture(folder, name, index=0):
    pictures = re.findall(r"data:image/png;base64,([^\"]+)", (folder / "report.html").read_text())
    (DOCS / name).write_bytes(base64.b64decode(pictures[index]))


def animate_failure(folder):
    """The launch is on a straight, where the course is the x axis."""
    drive = pd.read_parquet(folder / "traces").query(f"episode == 0 and t <= {SECONDS}").iloc[::2]
    along = np.hypot(drive["x"] - drive["x"].iloc[0], drive["y"] - drive["y"].iloc[0])
    rear = along.to_numpy() + 1j * drive["c_e"].to_numpy()
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    axes = figure.subplots()
    axes.axhspan(-LIMIT, LIMIT, color="0.92")
    axes.axhline(0, c="0.4", ls="--", lw=0.8)
    axes.set(
        xlim=(-1, along.max() + 4), ylim=(3.6, -3.6), aspect="equal", xlabel="m along the course", ylabel="c_e (m)"
    )
    (trail,) = axes.plot([], [], c="#0072b2")
    (outside,) = axes.plot([], [], c="#d62728", lw=3)
    (car,) = axes.fill([0], [0], alpha=0.7)

    def show(frame):
        now, past = drive.iloc[frame], rear[: frame + 1]
        corners = rear[frame] + OUTLINE * np.exp(1j * now["theta_e"])
        car.set(
            xy=np.column_stack([corners.real, corners.imag]), fc="#d62728" if abs(now["c_e"]) > LIMIT else "#e69f00"
        )
        trail.set_data(past.real, past.imag)
        outside.set_data(past.real, np.where(abs(past.imag) > LIMIT, past.imag, np.nan))
        axes.set_title(f"IL full on the stub: t = {now['t']:.1f} s. phi1 wants the rear axle in the grey.", loc="left")

    FuncAnimation(figure, show, len(drive)).save(DOCS / "failure.gif", PillowWriter(fps=10), dpi=90)


def draw_merge(scratch):
    """The last moments of the episode that simulators.md explains, from the pictures on its page."""
    page = (DOCS / "simulators.md").read_text()
    commands = re.search(r"```sh untested\n(.*?)```", page, re.DOTALL)[1].replace("\\\n", "")
    running, explaining = (shlex.split(line)[2:] for line in commands.splitlines())
    with contextlib.chdir(scratch):
        Path("merge.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
        run(*running, "episodes=1", "tracking=false")
        explain(*explaining)
        data = json.loads(re.search(r'id="data".*?>(.*?)</script>', Path("why/report.html").read_text())[1])
    figure = Figure(figsize=(6, 2.9), layout="constrained")
    for axes, t, frame in zip(figure.subplots(3), data["t"][-3:], data["frame_at"][-3:], strict=True):
        picture = imread(io.BytesIO(base64.b64decode(data["frames"][frame].partition(",")[2])), "jpeg")
        axes.imshow(picture[len(picture) // 5 : -len(picture) // 5])
        axes.set(xticks=[], yticks=[], ylabel=f"t = {t:g} s")
    figure.savefig(DOCS / "merge.jpg", dpi=100)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw_merge(scratch)
        animate_failure(stress("controllers=[il_full]", "tracking=false", f"out={scratch}/search"))
        copy_picture(run("tracking=false", f"out={scratch}/run").folder, "comparison.png")
        sweep("sweep=noise", "tracking=false", f"out={scratch}/sweep")
        copy_picture(Path(scratch, "sweep"), "sweep.png")
        wide = run(*WIDE_STARTS, "tracking=false", f"out={scratch}/wide").folder
        copy_picture(region(f"traces={wide}", "tracking=false", f"out={scratch}/region").folder, "region.png")
