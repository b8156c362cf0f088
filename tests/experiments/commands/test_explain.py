import html
import re
from pathlib import Path

import pandas as pd
import pytest
from browser import probed
from commands import QUICK, written

pytestmark = pytest.mark.slow
LOG = "episode,t,gap\n" + "".join(
    f"{name},{t},{gap}\n" for name, gaps in {"calm": [0, 2, 0, 0, 0, 0], "late": [0, 4, 3, 2, 2, 0]}.items()
    for t, gap in enumerate(gaps)
)  # fmt: skip
SPECS = """
    define: {wide: gap > 1}
    specs:
      recovers: {formula: "G(wide -> F[0,2] not wide)", clip: [-5, 5]}
"""
# Works the page in a frame as a reader would, and writes down what it shows.
READER = """<iframe src="out/report.html"></iframe><script>
onload = async () => {
  const page = frames[0].document, seen = {};
  const look = () => ({
    clock: page.querySelector("#clock").textContent,
    values: [...page.querySelectorAll(".value")].map((cell) => cell.textContent),
    car: page.querySelector("#car")?.getAttribute("transform"),
    cursor: page.querySelector(".cursor").style.left,
  });
  seen.opened = look();
  page.querySelector("#slider").value = 1;
  page.querySelector("#slider").dispatchEvent(new Event("input"));
  seen.dragged = look();
  page.querySelector("#play").click();
  await new Promise((done) => setTimeout(done, 20000));
  seen.played = look();
  page.querySelector("[data-index]").click();
  seen.jumped = look();
  seen.mark = page.querySelector(".mark.decided").style.left;
  seen.fetched = frames[0].performance.getEntriesByType("resource").length;
  document.title = JSON.stringify(seen);
};
</script>"""


def test_a_log_is_explained_by_the_names_in_its_spec_and_played_without_a_course(printed, refused):
    given = ("explain", f"traces={written(LOG, 'log.csv')}", f"spec_file={written(SPECS, 'specs.yaml')}")
    said = printed(*given, "out=out")
    assert "episode late" in said and "decided at t = 3 s" in said and "wide became true at t = 1 s" in said
    assert "Satisfied" in printed(*given, "episode=calm")
    assert "calm, late" in refused(*given, "episode=7")
    assert "recovers" in refused(*given, "spec=recover") and "no controller" in refused(*given, "controller=x")

    seen = probed(READER, Path.cwd())
    assert [seen[step]["clock"] for step in ("opened", "dragged", "played")] == ["t = 3 s", "t = 1 s", "t = 5 s"]
    assert [seen[step]["values"][0] for step in ("opened", "dragged", "played")] == ["2", "4", "0"]
    assert seen["jumped"] == seen["opened"] and seen["mark"] == seen["opened"]["cursor"] == "60%"
    assert "car" not in seen["opened"] and seen["fetched"] == 0


def test_a_runs_worst_episode_is_explained_in_its_report_and_the_car_moves(printed):
    printed("run", *QUICK, "controllers=[expert,il_full]", "episodes=5", "scenario.duration=5", "out=run")
    scores = pd.read_csv("run/robustness.csv")
    worst = scores.loc[scores["robustness"].idxmin()]
    said = printed("explain", "traces=run", "out=out")
    assert f"{worst.controller}, episode {worst.episode}," in said
    sentence = next(line for line in said.splitlines() if line.startswith("Satisfied with"))
    assert f"{worst.robustness:.4g}" in sentence and sentence in html.unescape(Path("run/report.html").read_text())

    seen = probed(READER, Path.cwd())
    last = pd.read_parquet("run/traces").query("controller == @worst.controller and episode == @worst.episode").iloc[-1]
    x, y = map(float, re.match(r"translate\((\S+) (\S+)\)", seen["played"]["car"]).groups())
    assert (x, y) == pytest.approx((last.x, last.y), abs=0.01) and seen["dragged"]["car"] != seen["played"]["car"]
    assert float(seen["played"]["values"][0]) == pytest.approx(last.c_e, abs=0.01)


def test_a_crash_is_the_explanation_where_the_spec_reaches_it(printed, no_report):
    mine = written("def steer(obs):\n    return 0.2 + 0 * obs.c_e\n") + ":steer"
    printed("run", *QUICK, f"controllers=[{mine}]", "episodes=2", "scenario.duration=8", "out=run")
    assert "Violated by a crash at t = " in printed("explain", "traces=run", "formula=G(v <= 99)")
    assert "past the spec's horizon" in printed("explain", "traces=run", "formula=G[0,0.5](v <= 99)")
