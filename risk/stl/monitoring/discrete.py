"""Evaluates a compiled formula in discrete time: plans each instruction's samples and register, and runs the kernel."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, in_threads
from ...errors import UndefinedValueError
from . import kernels
from .program import Op, Program

_SLOTS = 8
"""The kernel always takes this many arrays, because each new count is a new compilation, and Numba refuses 1000."""

_EMPTY = np.zeros((1, 1))
_EMPTY.flags.writeable = False


class Schedule(NamedTuple):
    code: Ints  # rows of: op, target register, registers a and b, first, last, and the samples [low, high) to compute
    values: Floats  # each row's constant
    registers: int  # how many are needed
    scratch: int  # the length of the working rows that windows need
    loaded: tuple[int, ...]  # the signals that it reads


def _samples_needed(program: Program, length: int, wanted: int) -> dict[int, tuple[int, int]]:
    """For each instruction that the root depends on, the samples [low, high) that it must compute."""
    needed = {program.root: (0, wanted)}
    for index in range(program.root, -1, -1):
        if index not in needed:
            continue
        op, a, b, first, last, _ = program.instructions[index]
        low, high = needed[index]
        if op == Op.LOAD:
            needed[index] = (0, length)  # a NaN anywhere in a signal is an error
            continue
        if low < high:
            low, high = min(max(low + first, 0), length), max(min(high + last, length), 0)
        if op in (Op.UNTIL, Op.SINCE):
            needed[index] = (low, high)
        for child in {a, b} - {-1}:
            known_low, known_high = needed.get(child, (0, 0))
            if known_low >= known_high:
                needed[child] = (low, high)
            elif low < high:
                needed[child] = (min(low, known_low), max(high, known_high))
    return needed


@lru_cache(maxsize=256)
def schedule(program: Program, length: int, wanted: int) -> Schedule:
    """Plan the first `wanted` samples of the result on traces of `length` samples, reusing finished registers."""
    needed = _samples_needed(program, length, wanted)
    order = sorted(needed)
    last_use = {child: i for i in order for child in program.instructions[i][1:3]}
    register: dict[int, int] = {}
    free: list[int] = []
    rows = []
    count = 0
    scratch = 0
    for index in order:
        op, a, b, first, last, _ = program.instructions[index]
        if not free:
            free.append(count)
            count += 1
        register[index] = free.pop()
        low, high = needed[index]
        source = register.get(a, 0)
        rows.append((op, register[index], source, register.get(b, source), first, last, low, high))
        free.extend(register[child] for child in {a, b} if child >= 0 and last_use[child] == index)
        if op in (Op.ALL, Op.ANY) and high - low > 1:
            scratch = max(scratch, high - low + min(last, length - 1 - low) - max(first, 1 - high))
        elif op in (Op.UNTIL, Op.SINCE):
            scratch = max(scratch, high - low)
    values = np.array([program.instructions[i].value for i in order])
    loaded = tuple(program.instructions[i].first for i in order if program.instructions[i].op == Op.LOAD)
    return Schedule(np.array(rows, dtype=np.int64), values, count, scratch, loaded)


def _in_slots(signals: Sequence[Floats], loaded: Sequence[int]) -> tuple[tuple[Floats, ...], Ints]:
    """Give each `loaded` signal a slot, with all that are left over stacked in the last. Return the places too."""
    groups = [[number] for number in loaded[: _SLOTS - 1]]
    if left_over := list(loaded[_SLOTS - 1 :]):
        groups.append(left_over)
    places = np.zeros((len(signals), 3), np.int64)
    slots = []
    for slot, group in enumerate(groups):
        first_row = 0
        for number in group:
            places[number] = slot, first_row, len(signals[number])
            first_row += len(signals[number])
        stacked = signals[group[0]] if len(group) == 1 else np.concatenate([signals[number] for number in group])
        slots.append(np.ascontiguousarray(stacked).view())
        slots[-1].flags.writeable = False  # one array type, so one compilation
    return (*slots, *[_EMPTY] * (_SLOTS - len(slots))), places


def evaluate(program: Program, signals: Sequence[Floats], shape: tuple[int, int], wanted: int) -> Floats:
    """Evaluate a program at the first `wanted` samples, giving (N, wanted). A signal is (N, T), or (1, T) if shared."""
    episodes, length = shape
    plan = schedule(program, length, wanted)
    slots, places = _in_slots(signals, plan.loaded)
    out = np.empty((episodes, wanted))

    def run(start: int, stop: int) -> tuple[int, int, int]:
        registers = np.empty((plan.registers, length))
        scratch = np.empty((3, plan.scratch))
        return kernels.run(plan.code, plan.values, slots, places, registers, scratch, out, start, stop)

    for line, episode, sample in in_threads(run, episodes, episodes * (length + 100) * len(plan.code)):
        if line >= 0:
            cause = "the formula's arithmetic has no value (0/0, inf - inf, or the root or log of a negative)"
            if plan.code[line, 0] == Op.LOAD:
                cause = f"signal {program.signals[plan.code[line, 4]]!r} is NaN"
            raise UndefinedValueError(cause, episode, sample)
    return out
