"""What test_docs.py leaves out of the pages on controllers: a long training, and files that no command there runs."""

from pathlib import Path

import pandas as pd
import pytest
from manual import blocks

from stlrisk.controllers.threads import single_threaded
from stlrisk.experiments import load_controller, load_scenario
from stlrisk.sim import simulate


@pytest.mark.slow
def test_the_tutorials_network_keeps_its_lane_in_every_episode(root, here):
    with single_threaded():
        exec(blocks(root / "docs/tutorial.md")[0].text, {})
    assert abs(simulate(load_controller("mine.pt2"), load_scenario(), 40).signals["c_e"]).max() <= 2.25


@pytest.mark.slow
def test_the_tutorials_policy_is_ranked_without_a_card(root, printed, no_report):
    pytest.importorskip("stable_baselines3")
    *_, script, commands = blocks(root / "docs/tutorial.md")
    with single_threaded():
        exec(script.text.replace("100_000", "1"), {})
    assert "[policy.zip," in commands.text
    quick = ("episodes=4", "scenario.duration=1", "formula=G(abs(c_e) < 3)", "tracking=false")
    assert "No verdict" not in printed("run", "controllers=[policy.zip,stanley]", "out=out", *quick)
    assert pd.read_csv("out/robustness.csv").groupby("controller")["satisfied"].sum().to_dict() == {
        "policy": 4,
        "stanley": 4,
    }


@pytest.mark.parametrize("entry", ["integral.py:Steer", "noisy.py:steer"])
def test_the_controllers_that_a_page_only_shows_keep_their_lane(root, here, entry):
    (script,) = (block for block in blocks(root / "docs/controllers.md") if entry.startswith(f"{block.title}:"))
    Path(script.title).write_text(script.text)
    assert abs(simulate(load_controller(entry), load_scenario(), 5).signals["c_e"]).max() < 2.25
