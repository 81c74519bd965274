"""A reference in 150 decimal digits, for real symmetric matrices that are banded in some order."""

from decimal import Decimal, localcontext
from functools import wraps

import numpy as np

_decimals = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])


def _precisely(function):
    @wraps(function)
    def call(*arguments):
        with localcontext(prec=150):
            return function(*arguments)

    return call


class Precise:
    def __init__(self, a, order, mass=None):
        """`a[order][:, order]` is banded."""
        self._order, self._n = order, len(a)
        self._a, mass = (
            a[order][:, order],
            np.eye(len(a)) if mass is None else mass[order][:, order],
        )
        width = np.abs(np.subtract(*np.nonzero(self._a))).max()
        self._rows = [
            {
                j: (Decimal(float(self._a[i, j])), Decimal(float(mass[i, j])))
                for j in range(i, min(i + width + 1, len(a)))
            }
            for i in range(len(a))
        ]

    def _upper(self, shift=0.0):
        """Eliminate in A − shift·M without pivoting, which so many digits allow."""
        shift = Decimal(float(shift))
        rows = [{j: a - shift * m for j, (a, m) in row.items()} for row in self._rows]
        for i, row in enumerate(rows):
            row[i] = row[i] or Decimal("1e-100")
            for j in list(row)[1:]:
                factor = row[j] / row[i]
                for k in list(row)[j - i :]:
                    rows[j][k] -= factor * row[k]
        return rows

    @_precisely
    def values_below(self, shift):
        return sum(row[i] < 0 for i, row in enumerate(self._upper(shift)))

    def is_value(self, place, value, error):
        """Say whether the eigenvalue at this place, from the lowest, is within a relative error."""
        if not 0 < value < np.inf:
            return False
        low, high = float(value) * (1 - error), float(value) * (1 + error)
        return self.values_below(low) <= place < self.values_below(high)

    @_precisely
    def logdet(self):
        return float(sum(row[i].ln() for i, row in enumerate(self._upper())))

    @_precisely
    def solve(self, b):
        rows, x = self._upper(), _decimals(b[self._order])
        for i, row in enumerate(rows):
            for j in list(row)[1:]:
                x[j] -= row[j] / row[i] * x[i]
        for i, row in reversed(list(enumerate(rows))):
            x[i] = (x[i] - sum(row[j] * x[j] for j in list(row)[1:])) / row[i]
        return x[np.argsort(self._order)].astype(float)


@_precisely
def exponential(a):
    halvings = max(0, int(np.log2(np.abs(a).sum(axis=0, dtype=float).max()))) + 20
    step = _decimals(a) / 2**halvings
    total = term = _decimals(np.eye(len(a)))
    for power in range(1, 16):
        term = term @ step / power
        total = total + term
    for _ in range(halvings):
        total = total @ total
    return total.astype(float)
