"""Puts stand-ins in the place of libraries' functions and classes."""

from contextlib import ExitStack


def patch(stack: ExitStack, owner: object, name: str, value: object) -> None:
    """Replace an attribute until `stack` closes."""
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def standing_in(subclass: type) -> type:
    """Make `isinstance` accept the instances of a class's base too, since libraries go on making those."""
    (base,) = subclass.__bases__

    def accepts(kind: type, value: object) -> bool:
        return issubclass(type(value), base if kind is stand_in else kind)

    lenient = type("Lenient", (type(subclass),), {"__instancecheck__": accepts})
    stand_in: type = lenient(subclass.__name__, (subclass,), {"__module__": __name__})
    return stand_in
