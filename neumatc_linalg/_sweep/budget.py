"""How much a call may spend on work that answers no point: fitting, and checks that fail.

Exact samples are answers, so they are free. A call may spend the sum of

- a fixed share of what its user's loop would cost, which keeps it close to NumPy at worst;
- half of what its models have saved so far;
- a fifth of what a model in the making is forecast to save;
- if it is too small to pay for an attempt, what exact solves in earlier such calls have cost.

`fit`, and a call whose `method` names one, may spend any amount.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from neumatc_linalg._core import costs
from neumatc_linalg._core.model_store import Account

# A call may lose 15 %. The rest of that is for errors of the cost model.
_LOOP_SHARE = 0.065  # A call may waste this share of its user's loop.
_SAVED_SHARE = 0.5  # A call may risk this share of what its models have saved.
_FORECAST_SHARE = 0.2  # Training may risk this share of what it is forecast to save.
FEW_POINTS = 100  # A call of fewer points may draw on all that earlier ones have saved up.
_MOST_SOLVES = 2000  # An account holds the cost of at most this many exact solves.


class Budget:
    def __init__(
        self,
        point_cost: Callable[[], float],
        count: int,
        account: Account,
        speedup: float,
        unlimited: bool,
    ) -> None:
        """`point_cost` is that of one turn of the loop. A first sparse solve corrects it.

        Savings are stated in the host's prices, so on a device they are worth `speedup` times less.
        """
        self._speedup, self.unlimited = speedup, unlimited
        self._point_cost, self._count, self.account = point_cost, count, account
        self.spent = self.saved = self.forecast = 0.0
        self.small = count < FEW_POINTS or _LOOP_SHARE * count * point_cost() < costs.ONE_ATTEMPT
        self.savings = account.balance
        if count >= FEW_POINTS:  # a whole attempt or none, so that few such calls are slow
            self.savings = costs.ONE_ATTEMPT * (self.small and account.balance >= costs.ONE_ATTEMPT)

    @property
    def _own(self) -> float:
        saved = _SAVED_SHARE * self.saved / self._speedup
        return costs.WASTE + _LOOP_SHARE * self._count * self._point_cost() + saved

    @property
    def available(self) -> float:
        """What is left to spend without counting on any further saving."""
        return self._own + self.savings - self.spent

    def allows(self, cost: float, stake: float = 0.0) -> bool:
        """Say whether `cost` may be spent, given a `stake` in what it is expected to save."""
        hoped = (stake + _FORECAST_SHARE * self.forecast) / self._speedup
        return self.unlimited or cost <= self.available + hoped

    def spend(self, cost: float) -> None:
        self.spent += cost

    def fail(self) -> None:
        """Note an attempt that gave no model. Each one quarters what later calls put aside."""
        self.account.failures += 1
        self.forecast = 0.0

    def close(self, exact_solves: int) -> None:
        """Pay a small call's exact solves and savings into the account, and its excess out."""
        if not self.small:
            return
        account, price, many = self.account, self._point_cost(), self._count >= FEW_POINTS
        if many and self.savings and self.spent > self._own and not self.saved:
            account.balance, account.failures = 0.0, account.failures + 1
        least = _LOOP_SHARE / (20 if many else 2)
        share = max(math.pow(0.25, account.failures), least)
        income = share * (exact_solves * price + costs.EXACT_CALL) if exact_solves else 0.0
        income += self.saved / 4 / self._speedup
        balance = account.balance + income - max(0.0, self.spent - self._own)
        account.balance = min(max(balance, 0.0), _MOST_SOLVES * price)
