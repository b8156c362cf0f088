"""Logs as people save them give the clean file's answer, and doubtful ones are refused."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import mlflow_runs

from stlrisk.experiments import score, user_files
from stlrisk.experiments.reading.waypoints import read_waypoints

pytestmark = pytest.mark.usefixtures("here")
SPEC = ("formula=G[0.2,0.5](speed <= 3)", "tracking=false")
SPEED = np.random.default_rng(0).uniform(-2, 5, (12, 11)).round(3)
EXPECTED = 3 - SPEED[:, 2:6].max(axis=1)
LOG = pd.DataFrame({"episode": np.repeat(range(12), 11), "t": np.tile(np.arange(11) / 10, 12), "speed": SPEED.ravel()})
CLEAN = LOG.assign(note="déjà").to_csv(index=False)
STAMPS = pd.Timestamp("2024-03-01 23:59:59.7") + pd.to_timedelta(LOG["t"], unit="s")


def csv(table=LOG, **options):
    return table.to_csv(index=False, **options)


def scored(path, *overrides):
    return pd.read_csv(score(f"traces={path}", *SPEC, *overrides).folder / "robustness.csv")


def saved(content, name="log.csv"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


FORMS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": csv(sep="\t"),
    "spaces": "# " + csv(sep=" ").replace(" ", "  "),
    "semicolons": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "title": "sep=,\nTime, speed and more, 2024\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n3,", "\n\n,,,\n  \n3,") + "\n\n",
    "stray spaces": CLEAN.replace(",", " , ").replace("speed", "SPEED").replace(" t ", " Time "),
    "trailing commas": CLEAN.replace("déjà\n", "déjà,\n"),
    "notes over two lines": csv(LOG.assign(note="one\ntwo")),
    "empty unused cells": csv(LOG.assign(note=None)),
    "shuffled": csv(LOG.sample(frac=1, random_state=0)),
    "interleaved": csv(LOG.sort_values("t")),
    "different lengths": csv(LOG[LOG["t"] <= 0.5 + LOG["episode"] / 20]),
    "unix seconds": csv(LOG.assign(t=LOG["t"] + 1.7e9 + 100.123 * LOG["episode"]).rename(columns={"t": "timestamp"})),
    "milliseconds": csv(LOG.assign(t=LOG["t"] * 1000 + 1.7e12).rename(columns={"t": "time (ms)"})),
    "iso dates": csv(LOG.assign(t=STAMPS)),
    "iso dates with a zone": csv(LOG.assign(t=STAMPS.dt.strftime("%Y-%m-%dT%H:%M:%S.%f+02:00"))),
    "jitter": csv(LOG.assign(t=LOG["t"] + np.random.default_rng(0).uniform(-0.008, 0.008, len(LOG)))),
}


@pytest.mark.parametrize("block", [user_files.BLOCK, 256])
@pytest.mark.parametrize("form", FORMS)
def test_text_forms(no_report, monkeypatch, form, block):
    monkeypatch.setattr(user_files, "BLOCK", block * (1 + ("32" in form)))
    rho = scored(saved(FORMS[form]))
    assert rho["episode"].tolist() == list(range(12)) and rho["robustness"].tolist() == pytest.approx(EXPECTED)


def test_binary_forms_folders_and_globs(no_report):
    LOG.assign(t=STAMPS, episode=LOG["episode"].astype("category")).to_parquet("dates.parquet")
    LOG.astype({"t": np.float32}).to_parquet("single.parquet")
    np.savez("long.npz", **LOG)
    np.savez("grid.npz", t=np.arange(11) / 10, speed=SPEED)
    for episode, rows in LOG.groupby("episode"):
        saved(csv(rows.drop(columns="episode")), f"drives/run{episode}.csv")
    for path in ("dates.parquet", "single.parquet", "long.npz", "grid.npz", "drives", "drives/run*.csv"):
        assert scored(path)["robustness"].tolist() == pytest.approx(EXPECTED), path


def test_named_columns_and_folders_as_controllers(no_report):
    for name, shift in (("slow", -9), ("fast", 0)):
        saved(
            csv(LOG.assign(speed=LOG["speed"] + shift).set_axis(["lap", "clock", "speed(m/s)"], axis=1)),
            f"all/{name}/x.csv",
        )
    rho = scored("all", "columns.speed=speed(m/s)", "columns.t=clock", "columns.episode=lap", "paired=true", "out=out")
    assert rho["robustness"].tolist() == pytest.approx([*EXPECTED, *EXPECTED + 9])
    assert rho["controller"].unique().tolist() == ["fast", "slow"]


@pytest.mark.slow
def test_irregular_sampling_is_exact_between_samples(capsys):
    log = "episode,t,speed,crashed\n" + "a,0,9,0\na,0.1,4,0\na,0.9,9,0\nb,5,1,0\nb,5.1,1,1\nc,0,3,0\nc,0.7,0,1\n"
    rho = scored(saved(log), "time_unit=s")
    assert rho["robustness"].tolist() == [-1, -np.inf, 0] and rho["satisfied"].tolist() == [False, False, True]
    assert "time is continuous" in capsys.readouterr().out


def test_a_row_of_totals_is_not_an_episode(refused):
    log = saved(csv() + "Total,66,201.5\n")
    assert "row 134) is a single sample" in refused("score", f"traces={log}", "formula=G speed < 3", "tracking=false")


def test_warnings(no_report, capsys):
    saved(csv(pd.concat([LOG, LOG[:11].assign(episode=99)])), "logs/a.csv")
    saved("", "logs/photo.png")
    score("traces=logs", "formula=G[0,5](speed < 3)", "tracking=false")
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("such as 99 of 0", "photo.png", "the rest is unchecked", "add clip="))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,speed\n0,1\n\n1,\n2,1", "log.csv, row 4: speed is empty"),
        ("title\nt,speed\n0,1\n1,NaN", "row 4: speed 'NaN' is NaN"),
        ("t,speed\n0,1\n1,fast", "row 3: speed 'fast' is not a number"),
        ("t,speed,other\n0,1,1\n,,7", "row 3: t is empty"),
        ("t,speed\n0,1\n1,1\n0,2", "row 4: repeated timestamp, the same as at log.csv, row 2"),
        ("t,speed\n0,1\n1", "row 3: 1 cell(s)"),
        ("t,speed\n0,1\n1,2,5", "row 3: 3 cell(s)"),
        ('t,speed,note\n0,1,"open\n0.3,9,x\n0.6,9,y\n', "row 2: a quote"),
        ("t,sped\n0,1", "Did you mean 'sped'"),
        ("t,speed(m/s)\n0,1", "columns.speed=speed(m/s)"),
        ("t,Speed,SPEED\n0,1,1", "2 columns"),
        ("when,speed\n0,1", "columns.t=NAME"),
        ("time,timestamp,speed\n0,0,1", "several time columns"),
        ("t,speed\n0,1\n0.1,1", "too short"),
        ("t,speed\n0,1", "too short"),
        ("t,speed\n", "no rows"),
        ("t,speed,note\n0,1,déjà\n1,1,".encode() + b"\xff", "not all valid UTF-8"),
        ("", "is empty"),
        ('t,speed\n0,"1,234"\n1,2', "thousands"),
        ("t;speed\n0,0;1\n0,5;1.234", "decimal mark"),
        ("t,speed\n1700000000000,1", "time_unit=ms"),
        ("t,speed\n01/02/2024 10:00,1", "ISO dates"),
        (b"PK\x03\x04junk", "not a text file"),
    ],
)
def test_refusals(refused, content, message):
    assert message in refused("score", f"traces={saved(content)}", *SPEC, "out=out")
    assert not Path("out").exists()


def test_damaged_binary_files_and_limits(refused, monkeypatch):
    np.savez("objects.npz", t=np.arange(3), speed=np.array([1, None, 2]))
    np.savez("ragged.npz", t=np.arange(3), speed=np.arange(2))
    LOG.assign(speed=LOG["speed"].where(LOG.index != 7)).to_parquet("hole.parquet")
    for path, message in {
        "objects.npz": "never loaded",
        "ragged.npz": "does not fit",
        "hole.parquet": "row 8",
        saved("junk", "junk.parquet"): "damaged",
        "nothing*": "matches nothing",
    }.items():
        assert message in refused("score", f"traces={path}", *SPEC)
    monkeypatch.setattr("stlrisk.experiments.user_files.MAX_ROWS", 100)
    assert "limit" in refused("score", f"traces={saved(CLEAN)}", *SPEC)


@pytest.mark.slow
def test_names_stay_text(here):
    names = ["=cmd|' /C calc'!A0", "<script>alert(1)</script>", "../../up", r"$\bad{$", "[red]\x1b[2J", "車"]
    saved(csv(pd.concat(LOG.assign(controller=name, episode="@" + LOG["episode"].astype(str)) for name in names)))
    saved("'<b>a/..': G speed < 3\n'<b>a ..': G speed < 4\n", "specs.yaml")
    score("traces=log.csv", "spec_file=specs.yaml", "out=out")
    page = Path("out/report.html").read_text()
    assert "<script" not in page and "<b>a" not in page and "&lt;script&gt;" in page
    for name in ("risk.csv", "robustness.csv", "decisions.csv"):
        cells = pd.read_csv(f"out/{name}", dtype=str, keep_default_na=False).to_numpy().ravel()
        assert "'" + names[0] in cells and not any(cell.startswith(("=", "@")) for cell in cells)
    children = [r for r in mlflow_runs()[1] if "controller" in r.data.params]
    assert {r.data.params["controller"] for r in children} == set(names)
    assert len([key for key in children[0].data.metrics if key.endswith("satisfied/tight/estimate")]) == 2


def test_waypoint_files():
    points = np.array([[0.5, 1.5], [10.25, 2], [20, 4.125], [30, 9]])
    table = pd.DataFrame(points, columns=["x", "y"])
    np.save("a.npy", points)
    np.save("b.npy", points.T)
    np.savez("c.npz", y=points[:, 1], x=points[:, 0])
    texts = [
        csv(table),
        table[["y", "x"]].to_csv(),
        csv(table, header=False),
        "Lap 1\n" + csv(table, sep=";", decimal=","),
    ]
    texts += [csv(table, header=False, sep=";", decimal=","), csv(table.assign(z=0), header=False, sep=" ")]
    for name in ["a.npy", "b.npy", "c.npz", *(saved(content, f"{i}.csv") for i, content in enumerate(texts))]:
        assert read_waypoints(Path(name)).tolist() == points.tolist(), name
    for content, message in [("lat,lon\n1,2\n3,4", "name two"), ("x,y\n1,2\n3,", "row 3"), ("1,2\nx,4\n5,6", "row 2")]:
        with pytest.raises(ValueError, match=message):
            read_waypoints(Path(saved(content)))


def test_files_that_may_be_several_controllers_are_not_pooled_in_silence(evidence, refused):
    advice = "All 2 files are taken as one controller's. To compare controllers, put each one's files in a folder"
    for name, first in (("a", 0), ("b", 100)):
        saved(csv(), f"same_labels/{name}.csv")
        saved(csv(LOG.assign(episode=LOG["episode"] + first)), f"own_labels/{name}.csv")
        saved(csv(), f"folders/{name}/log.csv")
    assert advice in refused("score", "traces=same_labels", *SPEC)
    assert advice in " ".join(evidence("own_labels").notes)
    assert advice not in " ".join(evidence("own_labels", "columns.controller=null").notes)
    apart = evidence("folders")
    assert list(apart.analysis.scores) == ["a", "b"] and advice not in " ".join(apart.notes)
    assert "takes no list" in refused("score", "traces=[own_labels/a.csv,own_labels/b.csv]", *SPEC)


def test_a_column_that_may_name_controllers_is_offered_as_that(evidence, refused):
    saved(csv(pd.concat([LOG.assign(Policy="a"), LOG.assign(Policy="b")])))
    assert "set 'columns.controller=Policy'" in refused("score", "traces=log.csv", *SPEC)
    assert list(evidence("log.csv", "columns.controller=Policy").analysis.scores) == ["a", "b"]


def test_a_forgotten_formula_is_named_as_the_cause(refused):
    saved(csv())
    assert "No formula was given, so the specs are phi1" in refused("score", "traces=log.csv", "tracking=false")
    assert "No formula" not in refused("score", "traces=log.csv", "formula=G(gap > 0)", "tracking=false")
