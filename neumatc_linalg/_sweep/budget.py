"""How much a call may spend on work that answers no point: fitting, and checks that fail.

Exact samples are answers, so they are free. A call may spend the sum of

- a fixed share of what its user's loop would cost, which keeps it close to NumPy at worst;
- half of what its models have saved so far;
- a fifth of what a model in the making is forecast to save;
- if it is too small to pay for an attempt, what exact solves in earlier such calls have cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from neumatc_linalg._core.vault import Account

_LOOP_SHARE = 0.065  # of the 15 % that a call may lose; the rest is for errors of the cost model
_FLOOR = 400.0  # likewise, of the millisecond
_SAVED_SHARE, _FORECAST_SHARE = 0.5, 0.2
FEW_POINTS = 100
_ONE_ATTEMPT = 5000.0  # at training for small matrices; a call of many points draws no more
_CALL_COST = 100.0  # a part of what each exact call costs, too
_MOST_SOLVES = 2000  # that an account holds the cost of
SERVING_OVERHEAD = 60.0  # what Python adds to predicting and checking, over an exact solve


class Budget:
    def __init__(
        self, point_cost: Callable[[], float], count: int, account: Account, speedup: float = 1.0
    ) -> None:
        """`point_cost` is that of one turn of the loop. A first sparse solve corrects it.

        Savings are stated in the host's prices, so on a device they are worth `speedup` times less.
        """
        self._speedup = speedup
        self._point_cost, self._count, self.account = point_cost, count, account
        self.spent = self.saved = self.forecast = 0.0
        self.small = count < FEW_POINTS or _LOOP_SHARE * count * point_cost() < _ONE_ATTEMPT
        self._savings = account.balance
        if count >= FEW_POINTS:  # a whole attempt or none, so that few such calls are slow
            self._savings = _ONE_ATTEMPT * (self.small and account.balance >= _ONE_ATTEMPT)

    @property
    def _own(self) -> float:
        saved = _SAVED_SHARE * self.saved / self._speedup
        return _FLOOR + _LOOP_SHARE * self._count * self._point_cost() + saved

    def allows(self, cost: float) -> bool:
        hoped = _FORECAST_SHARE * self.forecast / self._speedup
        return self.spent + cost <= self._own + hoped + self._savings

    def spend(self, cost: float) -> None:
        self.spent += cost

    def fail(self) -> None:
        """Note an attempt that gave no model. Each one quarters what later calls put aside."""
        self.account.failures += 1
        self.forecast = 0.0

    def close(self, exact_solves: int) -> None:
        """Pay a small call's exact solves and savings into the account, and its excess out."""
        if self.small:
            account, price = self.account, self._point_cost()
            if (
                self._count >= FEW_POINTS
                and self._savings
                and self.spent > self._own
                and not self.saved
            ):
                account.balance, account.failures = 0.0, account.failures + 1
            least = _LOOP_SHARE / (2 if self._count < FEW_POINTS else 20)
            share = max(math.pow(0.25, account.failures), least)
            income = share * (exact_solves * price + _CALL_COST) if exact_solves else 0.0
            income += self.saved / 4 / self._speedup
            balance = account.balance + income - max(0.0, self.spent - self._own)
            account.balance = min(max(balance, 0.0), _MOST_SOLVES * price)


class Unlimited(Budget):
    """The budget of `fit`."""

    def allows(self, cost: float) -> bool:
        return True

    def close(self, exact_solves: int) -> None:
        pass
