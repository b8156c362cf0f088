"""Finds a region of starts, and proves that an episode which starts in it rarely fails.

The episodes are shuffled. A fifth of them lay out the cells, order them from the safest down, and plan the first test.
The rest test ever larger regions in that order. This is the scheme of Learn then Test (Angelopoulos, Bates, Candès,
Jordan and Lei, 2021), and `sequence.proved_regions` has the proof. A poor order only makes the region small.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import RiskError
from ..stats.bounds import Bounds
from ..stats.measures import check_level
from .grid import MOST_SIGNALS, OUTSIDE, Grid
from .sequence import Level, episodes_to_prove, plan_first_test, proved_regions
from .smoothing import Smoothed, smooth

_FOR_THE_FIT = 0.2  # of the episodes
_SHUFFLE_STREAM = 0x5EED_F17  # so that the shuffle shares no numbers with a simulator that was given the same seed
_ROUND_CHANCES = [float(f"{digit}e{power}") for power in range(-9, 0) for digit in (1, 2, 5)]


class Shortfall(NamedTuple):
    """What might succeed where nothing was proved. Both are hints, with no guarantee."""

    episodes: int | None  # in all; None if even the safest starts fail too often
    max_failure: float | None  # the least round one for which these episodes give a region


@dataclass(frozen=True, eq=False)
class Region:
    """Some cells of a grid. It has none if nothing was proved, and then it has a `shortfall`."""

    grid: Grid
    is_inside: Bools  # for each cell
    share: Bounds  # of all starts
    shortfall: Shortfall | None = None

    def contains(self, starts: Floats) -> Bools:
        """Whether each of (N, signals) starts is inside. One with a NaN is not."""
        cells = self.grid.locate(starts)
        return np.asarray((cells != OUTSIDE) & self.is_inside[cells])

    def boxes(self) -> tuple[Floats, Floats]:
        """Give the lowest and the highest corner of each box that it is made of, both (boxes, signals)."""
        return self.grid.boxes(self.is_inside)


def certify_region(
    starts: Floats, robustness: Floats, satisfied: Bools, max_failure: float, delta: float, seed: int = 0
) -> Region:
    """Find a region for which P(an episode fails | it starts inside) <= `max_failure`, with probability 1 - `delta`.

    The promise is about the average over the region, under the distribution of these starts, and not about each point.
    It rests on fixed-sequence testing with Clopper-Pearson bounds. The interval for the region's share has a `delta`
    of its own. It comes from the Dvoretzky-Kiefer-Wolfowitz inequality, with Massart's constant, which holds for all
    the nested regions at once and so for the one that is chosen.

    Args:
        starts: (N, signals), for independent episodes of one distribution.
        robustness: (N,), which only guides the search. It may be infinite.
        satisfied: (N,) whether each episode passed.
        max_failure: the chance of failure to prove.
        delta: the probability of a wrong proof.
        seed: of the shuffle, chosen without a look at the episodes. If they are in the order of their drawing, the
            proof holds for each seed. If they were sorted, the probability is over the seed too.
    """
    level = Level(check_level("max_failure", max_failure), check_level("delta", delta))
    _check(starts, robustness, satisfied)
    order = shuffled(len(starts), seed)
    fitted, tested = np.split(order, [math.ceil(_FOR_THE_FIT * len(order))])

    grid = Grid.over(starts[fitted])
    failed = ~satisfied
    guides = _guides(_margins(robustness[fitted]), satisfied[fitted])
    is_near = grid.near(starts[fitted])
    orders = [_Order.of(smooth(grid, starts[fitted], guide), is_near, failed[fitted]) for guide in guides]
    trial = _Trial(orders, grid.locate(starts[tested]), failed[tested], len(is_near))

    is_inside = trial.proved_cells(level)
    if not is_inside.any():
        return Region(grid, is_inside, Bounds(0.0, 0.0, 0.0), trial.shortfall(level, len(order)))
    share = float(np.mean((trial.cells != OUTSIDE) & is_inside[trial.cells]))
    slack = math.sqrt(math.log(2 / delta) / (2 * len(tested)))
    return Region(grid, is_inside, Bounds(max(share - slack, 0.0), share, min(share + slack, 1.0)))


def _check(starts: Floats, robustness: Floats, satisfied: Bools) -> None:
    if starts.ndim != 2 or not 1 <= starts.shape[1] <= MOST_SIGNALS or not len(starts):
        raise RiskError(f"starts must have a row for each episode and 1 to {MOST_SIGNALS} columns, not {starts.shape}")
    if not robustness.shape == satisfied.shape == (len(starts),) or satisfied.dtype != bool:
        raise RiskError("each start needs one robustness, and True or False for whether it was satisfied")
    if not np.isfinite(starts).all() or np.isnan(robustness).any():
        raise RiskError("every start must be finite, and no robustness may be NaN")


def _margins(robustness: Floats) -> Floats:
    """Squash robustness into [-1, 1], whatever its units, so that neither a crash nor an outlier bends the fit."""
    sizes = np.abs(robustness[np.isfinite(robustness) & (robustness != 0)])
    return np.tanh(robustness / (2 * np.median(sizes) if sizes.size else 1.0))


def _guides(margins: Floats, satisfied: Bools) -> list[Floats]:
    """Give the two values by which cells may be ordered, the more promising first.

    Margins place a boundary more finely than passes and failures do, unless no pass is narrow, so that nothing warns.
    """
    outcomes = satisfied.astype(np.float64)
    passes = margins[satisfied]
    gives_no_warning = 0 < len(passes) < len(margins) and passes.min() > np.median(passes) / 2
    return [outcomes, margins] if gives_no_warning else [margins, outcomes]


def shuffled(episodes: int, seed: int) -> Ints:
    """Put the episodes' places in a random order.

    No value of theirs may enter, even to sort them first. The split would depend on the outcomes that it is to test.
    """
    if seed < 0:
        raise RiskError(f"seed must be 0 or more, not {seed}")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SHUFFLE_STREAM,))).permutation(episodes)


class _Order(NamedTuple):
    """The order in which cells join the region, as the fitted episodes alone decide it."""

    cells: Ints  # the safest first, without those that are far from every start
    failed: Bools  # of the fitted episodes, each placed as if the fit had not seen it

    @classmethod
    def of(cls, fit: Smoothed, is_near: Bools, failed: Bools) -> "_Order":
        cells = np.argsort(-fit.cells, kind="stable")
        return cls(cells[is_near[cells]], failed[np.argsort(-fit.left_out, kind="stable")])


@dataclass(frozen=True)
class _Trial:
    """The episodes that the fit did not see, in random order, and the orders of cells that may be tested on them."""

    orders: list[_Order]
    cells: Ints
    failed: Bools
    size: int  # of the grid, in cells

    def proved_cells(self, level: Level) -> Bools:
        """Mark the cells of the largest proved region, short of any last stretch in which most episodes fail.

        The average could afford such a stretch, but nobody wants to start there. Any proved region may be chosen.
        """
        order, first = self._plan(level)
        failed, ends = self._in_order(order)
        proved = np.flatnonzero(proved_regions(failed, ends, first, level))
        is_inside = np.zeros(self.size, bool)
        if proved.size:
            lead_of_passes = np.append(0, np.cumsum(np.where(failed, -1, 1)))[ends[proved]]
            last = proved[lead_of_passes == lead_of_passes.max()][-1]
            is_inside[order.cells[: last + 1]] = True
        return is_inside

    def shortfall(self, level: Level, episodes: int) -> Shortfall:
        to_test = min(episodes_to_prove(self._in_order(order)[0], len(self.cells), level) for order in self.orders)
        needed = None
        if math.isfinite(to_test):
            needed = _rounded_up(1.2 * max(to_test / (1 - _FOR_THE_FIT), episodes))  # a fifth more, for chance
        looser = (chance for chance in _ROUND_CHANCES if chance > level.max_failure)
        provable = (chance for chance in looser if self.proved_cells(Level(chance, level.delta)).any())
        return Shortfall(needed, next(provable, None))

    def _plan(self, level: Level) -> tuple[_Order, int]:
        """Choose an order and a first test, without a look at the episodes to be tested.

        The second order must promise far more than the first, since the promise is a rough guess.
        """
        plans = [plan_first_test(order.failed, len(self.cells), level) for order in self.orders]
        chosen = int(plans[1][1] > 2 * plans[0][1])
        return self.orders[chosen], plans[chosen][0]

    def _in_order(self, order: _Order) -> tuple[Bools, Ints]:
        """Sort the outcomes by when their cells join the region, and count the episodes that each region holds."""
        step_of_cell = np.full(self.size, OUTSIDE)
        step_of_cell[order.cells] = np.arange(len(order.cells))
        steps = np.where(self.cells == OUTSIDE, OUTSIDE, step_of_cell[self.cells])
        joins = steps != OUTSIDE
        ends = np.cumsum(np.bincount(steps[joins], minlength=len(order.cells)))
        return self.failed[joins][np.argsort(steps[joins], kind="stable")], ends


def _rounded_up(count: float) -> int:
    """Round up to two significant digits."""
    unit: int = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
