"""Which of `controller_args` a user's function or class takes."""

import functools

import pytest

from stlrisk.controllers.user.building import taken_by, with_arguments

ARGUMENTS = {"k": 2, "obs": 3, "gains": [1]}


class Named:
    scalar = True

    def __init__(self, k=1): ...

    def __call__(self, obs, gains=()):
        gains.append(obs)
        return gains


@pytest.mark.parametrize(
    ("controller", "taken"),
    [
        (lambda obs: 0, []),
        (lambda obs, k=1, *, gains: 0, ["k", "gains"]),
        (lambda seen, **options: 0, ["k", "obs", "gains"]),
        (lambda *arguments, **options: 0, []),
        (functools.partial(lambda obs, k: 0, k=5), ["k"]),
        (Named, ["k"]),
        (Named(), ["gains"]),
    ],
)
def test_it_takes_what_its_signature_names(controller, taken):
    assert list(taken_by(controller, ARGUMENTS)) == taken


def test_it_keeps_its_attributes_and_cannot_change_the_arguments():
    bound = with_arguments(Named(), {"gains": ARGUMENTS["gains"]})
    assert bound(7) == [1, 7] and bound.scalar and ARGUMENTS["gains"] == [1]


def test_each_instance_gets_its_own_copy():
    class Smoothed:
        def __init__(self, window):
            self.window = window

    kind = with_arguments(Smoothed, {"window": [0, 0]})
    kind().window.append(1)
    assert kind().window == [0, 0]
