"""Whether a surrogate can pay, and how much training may spend on finding out.

Samples are answers too, so what can be wasted is only the work around them: sketching, fitting and
failed checks. A call may risk a small share of what NumPy would have cost, plus what it has saved.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from neumatc_linalg._core import costs

if TYPE_CHECKING:
    from neumatc_linalg._engine.engine import Engine
    from neumatc_linalg._methods.learning.fit import Fit
    from neumatc_linalg._methods.learning.pieces import Surrogate
    from neumatc_linalg._operations.base import Operation
    from neumatc_linalg._sources.base import Reader
    from neumatc_linalg._sweep.sweep import Sweep

_RISKED_SHARE = 0.065  # of the promised 15 %; the rest allows for errors of the cost model
_RISKED_FLOOR = 400.0  # likewise, of the promised millisecond
_PROSPECT_SHARE = 0.2  # of the savings that a converging fit promises
_PROMISING_SHARE = 0.6  # risked where a related surrogate has succeeded
_SERVING_OVERHEAD = 60.0  # what Python adds to evaluating and checking, over an exact solve
_PASS_OVERHEAD = 70.0  # for each product of a check, in a batch
_HOPEFUL_RANK = 12
_WORTHWHILE = 0.2  # the least share of its time that a call must be able to save
_LARGE_CALL = 100  # points
_ONE_ATTEMPT = 5000.0  # training a small family
_CALL_OVERHEAD = 100.0  # a part of what each exact call costs, too
_CREDIT_LIMIT = 2000  # exact solves' worth


class Prices(NamedTuple):
    """Costs per point, worked out once because a loop of small calls has no time to spare."""

    exact: float
    reading: float  # building A(p)
    checking: float
    writing: float  # evaluating, apart from what grows with the depth d
    per_depth: float
    depth_bytes: int  # of one latent matrix

    @classmethod
    def of(cls, op: Operation, reader: Reader) -> Prices:
        writing, nbytes = op.evaluation_cost(0), op.sample_size * op.dtype.itemsize
        per_depth = op.evaluation_cost(1) - writing
        return cls(op.exact_cost, reader.cost, op.check_cost, writing, per_depth, nbytes)


def serving_cost(sweep: Sweep, rank: float) -> float:
    """Return the cost of evaluating and checking one point, not counting A(p)."""
    prices = sweep.prices
    checking = 0.0 if sweep.sampling else prices.checking
    return 0.04 + prices.writing + rank * prices.per_depth + checking


def gain(sweep: Sweep, rank: float) -> float:
    """Return the saving at one point."""
    prices = sweep.prices
    return prices.exact + prices.reading * sweep.sampling - serving_cost(sweep, rank)


def _net_gain(sweep: Sweep, count: int, rank: float, features: float) -> float:
    latent = costs.stream(rank * sweep.prices.depth_bytes)
    return count * (gain(sweep, rank) - features) - _SERVING_OVERHEAD - latent / 3


def could_pay(sweep: Sweep, count: int, engine: Engine) -> bool:
    """Say whether even a small surrogate would make a call of this size faster."""
    exact = count * (sweep.op.exact_cost + sweep.reader.cost)
    if exact < _SERVING_OVERHEAD:
        return False
    saving = _net_gain(sweep, count, _HOPEFUL_RANK, 0)
    return saving > _WORTHWHILE * exact or (saving > 0 and engine.may_be_trained)


def pays(sweep: Sweep, fit: Fit, count: int) -> bool:
    """Say whether a fit is faster than the exact solver at this many points."""
    return _net_gain(sweep, count, fit.mean_rank, fit.basis.cost) > 0


def could_serve(sweep: Sweep, count: int) -> bool:
    """Say whether one of several pieces, with this many points, is worth a pass of its own."""
    return _net_gain(sweep, count, _HOPEFUL_RANK, 0) > _PASS_OVERHEAD * max(2, sweep.op.passes)


def settle(sweep: Sweep, surrogate: Surrogate, overdraft: float) -> None:
    """Carry over: exact answers earn the right to train, less so after each setback."""
    if sweep.forced:
        return
    price, earned = sweep.prices.exact + sweep.prices.reading, 0.0
    if sweep.exact_solves and sweep.requested:
        share = max(math.pow(0.25, surrogate.setbacks), _RISKED_SHARE / 2)
        earned = (sweep.exact_solves * price + _CALL_OVERHEAD) * share
    # What a small call may risk is too little to train with, so there the savings add up too.
    credit = surrogate.credit - overdraft + earned + sweep.saved / 4
    surrogate.credit = min(max(credit, 0.0), _CREDIT_LIMIT * price)


def _surcharge(sweep: Sweep) -> float:
    """Return the share of the promise that the exact path uses up by itself."""
    op = sweep.op
    adjusting = op.sign_passes * costs.stream(op.field_size * op.dtype.itemsize)
    return min(adjusting / max(op.exact_cost, 1.0), 0.6 * _RISKED_SHARE)


class Budget:
    def __init__(self, sweep: Sweep, surrogate: Surrogate, count: int) -> None:
        self._sweep, self._surrogate = sweep, surrogate
        share = _PROMISING_SHARE if sweep.op.promising else _RISKED_SHARE - _surcharge(sweep)
        self._own = _RISKED_FLOOR + share * count * (sweep.op.exact_cost + sweep.reader.cost)
        if not sweep.requested:
            self._own = 0.0
        self._count, self._share, self._spent = count, share, 0.0
        self._first_estimate = sweep.op.exact_cost
        self.standing_prospect = 0.0  # of a piece that was cut, which its parts inherit

    @property
    def sample_price(self) -> float:
        """What a sample costs beyond the answer that had to be given anyway."""
        op = self._sweep.op
        keeping = costs.fresh(op.sample_size * op.learned_dtype.itemsize)
        if self._sweep.requested:
            return keeping + op.sample_cost - op.exact_cost
        return keeping + op.sample_cost + self._sweep.reader.cost

    @property
    def _allowance(self) -> float:
        # The first sparse factorisation corrects the guess at their cost.
        revision = self._sweep.op.exact_cost - self._first_estimate
        own = self._own + self._share * self._count * revision * self._sweep.requested
        return own + self._sweep.saved / 2

    @property
    def _credit(self) -> float:
        """What earlier calls have earned; a large call must keep its own promise all the same."""
        sweep, credit = self._sweep, self._surrogate.credit
        if not sweep.requested or self._count < _LARGE_CALL:
            return credit
        return min(credit, self._own / 2 + _ONE_ATTEMPT + 6 * sweep.op.sample_cost)

    def allows(self, cost: float, prospect: float = 0.0) -> bool:
        if self._sweep.forced:
            return True
        hope = _PROSPECT_SHARE * max(prospect, self.standing_prospect) * self._sweep.requested
        return self._spent + cost <= self._allowance + self._credit + hope

    def spend(self, cost: float) -> None:
        self._spent += cost

    def serving_cost(self, rank: float) -> float:
        return serving_cost(self._sweep, rank)

    def gain(self, rank: float) -> float:
        return gain(self._sweep, rank)

    @property
    def overdraft(self) -> float:
        """What this call has spent out of the credit of earlier ones."""
        return max(0.0, self._spent - self._allowance)
