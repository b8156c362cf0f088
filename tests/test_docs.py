"""The manual's examples run as written, and print what their pages show. docs/development.md has the conventions."""

import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest
from manual import blocks, first_missing_line

from stlrisk.experiments.cli import main
from stlrisk.experiments.help import OVERVIEW
from stlrisk.experiments.settings.compose import refuse_unknown_keys
from stlrisk.experiments.settings.overrides import parse

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
AS_PYTHON = {"python": [], "scripts/test": ["-m", "pytest"], "scripts/bench": ["scripts/benchmarks"]}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def needs_a_server(arguments):
    is_live_check = arguments[0] == "check" and not any(each.startswith("traces=") for each in arguments)
    return is_live_check or any(each.startswith(("sim=carla", "sim.servers=", "cluster=")) for each in arguments)


def opening(page):
    """The blocks before the page's first section."""
    end = len(page.read_text().partition("\n## ")[0])
    return [block for block in blocks(page) if block.start < end]


def run_command(words):
    program, *arguments = ["stlrisk", "run", *words[1:]] if words[0] == "scripts/run" else words
    if program == "stlrisk":
        assert not needs_a_server(arguments), f"mark this block `untested`: {words}"
        assert main(arguments) == 0, words
    elif words != ["scripts/test"]:  # all the tests, which are running
        folder = ROOT if program.startswith("scripts/") else None
        print(subprocess.check_output([sys.executable, *AS_PYTHON[program], *arguments], cwd=folder, text=True))


def anchors(page):
    """The names that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_a_page_opens_with_an_example_and_what_it_prints(page):
    first = opening(page)
    has_a_test_of_its_own = page.name == "carla.md"  # tests/sim/carla/test_manual.py, which starts a stand-in server
    assert any(
        (example.runs or has_a_test_of_its_own) and output.language == "text" and not output.is_untested
        for example, output in pairwise(first)
    )


@each_page
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub("```.*?```|`[^`]+`", "", page.read_text(), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), (file, anchor)


@pytest.mark.slow
@each_page
def test_a_pages_examples_print_what_it_shows(page, here, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stderr", sys.stdout)  # as a terminal shows them
    namespace = {"__name__": "__main__"}
    printed = None
    for block in blocks(page):
        if block.title:
            Path(block.title).parent.mkdir(parents=True, exist_ok=True)
            Path(block.title).write_text(block.text)
        elif block.language == "text" and printed is not None and not block.is_untested:
            assert first_missing_line(block.text, printed) is None, printed
        elif block.runs and block.language == "python":
            exec(block.text, namespace)
        elif block.runs:
            for words in block.commands():
                run_command(words)
        printed = capsys.readouterr().out if block.runs else None


@each_page
def test_a_pages_commands_have_keys_that_exist(page):
    commands = [words for block in blocks(page) if block.language == "sh" for words in block.commands()]
    for _, command, *arguments in (words for words in commands if words[0] == "stlrisk"):
        if not command.startswith("-"):
            refuse_unknown_keys(command, parse(argument for argument in arguments if "=" in argument))


def test_the_help_has_the_readmes_routes():
    readme = PAGES[0].read_text()
    routes = re.findall(r"^\*\*(.+?):\*\*.*?^(stlrisk .*?)$", readme, re.DOTALL | re.MULTILINE)
    in_help = re.findall(r"^  (\S.*?)  +(stlrisk .*)$", OVERVIEW, re.MULTILINE)
    assert [(have.lower(), command) for have, command in routes] == in_help
    assert [have for have, _ in in_help] == ["a controller", "a simulator", "logs", "benchmark results", "the paper"]


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text()
    assert all(f"](docs/{page.name}" in readme for page in PAGES[1:])


@pytest.mark.parametrize(
    ("shown", "missing"),
    [
        ("a   [-0.84, 1.00]\n\nlast", None),
        ("a [-0.85, 0.99]", None),
        ("a ...\n...\nl...t", None),
        ("a [-0.86, 1.00]", "a [-0.86, 1.00]"),
        ("a [0.84, 1.00]", "a [0.84, 1.00]"),
        ("Certified safe: a", "Certified safe: a"),
        ("last\na ...", "a ..."),
    ],
)
def test_output_is_compared_up_to_spacing_and_the_last_digit(shown, missing):
    assert first_missing_line(shown, "a [-0.84, 1.00]\nCertified safe: a, b\nlast") == missing
