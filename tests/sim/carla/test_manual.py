"""The opening example of docs/carla.md, which needs a server, runs against the stand-in."""

import pytest
from manual import blocks, first_missing_line

DOCUMENTED_SERVERS = "sim.servers=[127.0.0.1:2000]"


@pytest.mark.slow
def test_the_pages_live_check_prints_what_it_shows(root, standin, printed):
    example, shown, *_ = blocks(root / "docs/carla.md")
    ((program, *arguments),) = example.commands()
    assert program == "stlrisk" and shown.language == "text"
    arguments[arguments.index(DOCUMENTED_SERVERS)] = f"sim.servers=[{standin().address}]"
    output = printed(*arguments)
    assert first_missing_line(shown.text, output) is None, output
