import hydra
import pytest
from omegaconf import OmegaConf

from stlrisk.experiments.settings.compose import compose, hydra_session
from stlrisk.experiments.settings.overrides import parse


@pytest.mark.parametrize(
    "arguments",
    [
        ["episodes=1e3", "clip=[-1,2.5]", "tracking=FALSE", "until=null"],
        ["scenario.noise={std:0.2}", "params.limit=3", "scenario.course.map='a b'"],
        ["scenario.course.segments=[[1,0]]", "params={a:1,b:inf}"],
        ["episodes=7", "seed=${episodes}"],
    ],
)
def test_values_are_set_as_hydra_sets_them(arguments):
    with hydra_session():
        expected = OmegaConf.to_container(hydra.compose("run", [f"++{each}" for each in arguments]), resolve=True)
    assert compose("run", parse(arguments)) == expected != compose("run", [])
