"""DataFrames are read as their Parquet files are."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stlrisk.experiments import InputError

T = np.arange(12) / 4
SPEEDS = np.random.default_rng(0).uniform(20, 32, (2, 4, len(T)))
EXPECTED = (30 - SPEEDS[..., T <= 2].max(axis=-1)).tolist()
DRIVES = {name: [pd.DataFrame({"t": T, "speed": each}) for each in own] for name, own in zip("ab", SPEEDS, strict=True)}
EACH = {name: pd.concat(own, keys=range(4), names=["episode", None]) for name, own in DRIVES.items()}
LOG = pd.concat(EACH, names=["controller"]).reset_index(["controller", "episode"]).reset_index(drop=True)
FIRST = LOG[LOG["controller"] == "a"].drop(columns="controller")


def found(evidence, path, *arguments, frames=None):
    """All that scoring gives, or its refusal."""
    try:
        scored = evidence(path, *arguments, frames=frames)
    except InputError as error:
        return str(error)
    analysis = scored.analysis
    scores = {name: (own.episodes.tolist(), own.rho.tolist()) for name, own in analysis.scores.items()}
    doubts = [(doubt.cause, doubt.remedy) for doubt in analysis.doubts]
    return str([scores, doubts, [caveat.text for caveat in analysis.caveats], scored.reading, scored.notes])


@pytest.mark.parametrize(
    "frames", [LOG, LOG.set_index(["episode", "t"]), EACH, DRIVES], ids=["log", "index", "each", "drives"]
)
def test_every_layout_gives_the_same_episodes(evidence, frames):
    scored = evidence("null", "paired=true", frames=frames)
    assert list(scored.analysis.scores) == ["a", "b"]
    assert [own.rho[:, 0].tolist() for own in scored.analysis.scores.values()] == EXPECTED
    assert all(own.episodes.tolist() == [0, 1, 2, 3] for own in scored.analysis.scores.values())
    assert scored.origin.startswith("the DataFrame")
    assert not any(word in note for note in scored.notes for word in ("file", "folder", "controller"))


TABLES = {
    "shuffled": (LOG.sample(frac=1, random_state=0), []),
    "dates": (LOG.assign(t=pd.Timestamp("2024-01-31", tz="UTC") + pd.to_timedelta(LOG["t"], "s")), []),
    "durations": (LOG.assign(t=pd.to_timedelta(LOG["t"], "s")), []),
    "categories": (LOG.astype({"controller": "category", "episode": "category", "speed": "float32"}), []),
    "arrow": (pd.concat([LOG[:5], LOG[5:]]).convert_dtypes(dtype_backend="pyarrow"), []),
    "objects": (LOG.astype(object), []),
    "arrays": (LOG.assign(view=[[i, i] for i in LOG.index], nothing=None), []),
    "a hole": (LOG.assign(speed=LOG["speed"].where(LOG.index != 7)), []),
    "a held hole": (LOG.assign(speed=LOG["speed"].where(LOG.index != 7)), ["hold=true"]),
    "an unused crash": (LOG.assign(collision=LOG.index == 11), []),
    "a named crash": (LOG.assign(end=np.where(LOG.index == 5, "hit", "ok")), ["crash_if=[end:hit]"]),
    "copies": (pd.concat([FIRST, FIRST.assign(episode=FIRST["episode"] + 4)]).assign(x=np.arange(96.0)), []),
    "a repeated row": (LOG.loc[sorted([*LOG.index, 3])], []),
    "merged drives": (FIRST.rename(columns={"episode": "car"}), []),
    "a missing step": (FIRST.assign(t=FIRST["t"] * 4).rename(columns={"t": "k"}).drop(3), ["dt=0.25"]),
    "by number": (LOG.rename(columns={"speed": "v"}), ["columns.speed=3"]),
    "no rows": (LOG[:0], []),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_frame_is_read_as_its_parquet_file(evidence, kind):
    frame, keys = TABLES[kind]
    untouched = frame.copy()
    frame.to_parquet("log.parquet", index=False)
    expected = found(evidence, "log.parquet", *keys)
    expected = expected.replace("log.parquet", "the DataFrame").replace("This file", "The DataFrame")
    assert found(evidence, "null", *keys, frames=frame) == expected
    pd.testing.assert_frame_equal(frame, untouched)


def test_a_message_names_the_frame_and_nothing_is_written(evidence):
    before = set(Path().iterdir())
    holed = DRIVES["b"][1].assign(speed=[20, np.nan] * 6)
    message = found(evidence, "null", frames=DRIVES | {"b": [DRIVES["b"][0], holed]})
    assert message.startswith("the DataFrame traces['b'][1], row 2: speed is empty")
    assert set(Path().iterdir()) == before


def test_a_key_names_a_single_controller_unless_a_column_does(evidence):
    assert list(evidence("null", frames={"pid": FIRST}).analysis.scores) == ["pid"]
    scored = evidence("null", frames={"pid": LOG})
    assert list(scored.analysis.scores) == ["a", "b"] and "columns.controller=null" in scored.notes[0]


@pytest.mark.parametrize("frames", [{}, [LOG], LOG["t"], {"a": FIRST, "b": []}, {"a": "a.csv"}, {"a": [FIRST, None]}])
def test_what_is_no_frame_is_refused(evidence, frames):
    with pytest.raises(InputError, match="one for each episode"):
        evidence("null", frames=frames)


@pytest.mark.parametrize("label", [lambda i: (i, 0), lambda i: pd.Interval(i, i + 1), lambda i: i or "first"])
def test_any_object_can_be_a_label(evidence, label):
    scored = evidence("null", frames=FIRST.assign(episode=[label(i) for i in FIRST["episode"]]))
    assert sorted(scored.analysis.scores["log"].rho[:, 0]) == sorted(EXPECTED[0])
