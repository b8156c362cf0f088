import numpy as np

from stlrisk.experiments.shared.doubts import Doubt, doubt_lines, doubted_episodes, surviving_wins

EARLY = Doubt("Two ended.", "Set a=b.", {"a": np.array([True, True, False]), "b": np.zeros(3, bool)})
LOST = Doubt("One was lost.", "Set c=d.", {"a": np.array([False, True, True])})
COPIES = Doubt("All are copies.", "Set e=f.")
WINS = frozenset({("a", "b"), ("a", "c"), ("b", "c")})


def test_doubts_add_up():
    assert doubted_episodes([EARLY, LOST, COPIES], "a", 3).all() and not doubted_episodes([EARLY, LOST], "b", 3).any()


def test_only_a_doubted_winner_is_judged_again_and_it_gains_no_win():
    at_worst = {"a": frozenset({("a", "c"), ("b", "a")})}
    assert surviving_wins(WINS, [EARLY], at_worst.__getitem__) == {("a", "c"), ("b", "c")}
    assert not surviving_wins(WINS, [COPIES], at_worst.__getitem__)


def test_a_key_is_named_only_where_a_verdict_was_lost():
    assert "Set" not in "".join(doubt_lines([EARLY, LOST], ["b"]))
    assert doubt_lines([EARLY], ["a"]) == ["No verdict: Two ended. Set a=b."]
    assert doubt_lines([COPIES], []) == ["No verdict: All are copies. Set e=f."]
