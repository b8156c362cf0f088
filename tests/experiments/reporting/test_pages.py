"""The reports in a real browser, and the runs in MLflow's own server."""

import json
import os
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
from browser import probed
from commands import LANE, stop_tree, wait_for

from stlrisk.experiments import sweep

pytestmark = pytest.mark.slow
PROBE = """<iframe src="%s" width="1100" height="800" onload="
const page = this.contentDocument;
document.title = JSON.stringify({
  heading: page.querySelector('h1').innerText,
  widths: [...page.images].map(image => image.naturalWidth),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  links: [...page.links].map(link => link.getAttribute('href')),
})"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        sweep(
            *LANE,
            "controllers=[expert,cbf_full]",
            "episodes=60",
            "scenario.disturbances.steering_bias=0,0.2",
            "out=out",
        )
    return folder


@pytest.mark.parametrize(("page", "images", "links"), [("out/report.html", 1, 2), ("out/points/001/report.html", 2, 0)])
def test_chromium_shows_the_report(folder, tmp_path, page, images, links):
    seen = probed(PROBE % (folder / page).as_uri(), tmp_path)
    assert seen["heading"].endswith("?") and seen["overflow"] == 0
    assert len(seen["widths"]) == images and min(seen["widths"]) > 500
    assert [(folder / page).with_name("report.html").parent.joinpath(link).exists() for link in seen["links"]] == [
        True
    ] * links


def test_a_bare_mlflow_ui_finds_the_runs(folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [Path(sys.executable).with_name("mlflow"), "ui", "--port", str(port), "--workers", "1"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    direct, runs = urllib.request.build_opener(urllib.request.ProxyHandler({})), []

    def answered():
        url, body = f"http://127.0.0.1:{port}/api/2.0/mlflow/runs/search", b'{"experiment_ids": ["1"]}'
        try:
            with direct.open(urllib.request.Request(url, body, {"Content-Type": "application/json"})) as reply:
                runs.extend(json.load(reply)["runs"])
        except OSError:
            return False
        return True

    try:
        wait_for(answered, server)
    finally:
        stop_tree(server)
    assert len(runs) == 7 and "sweep out" in {run["info"]["run_name"] for run in runs}
