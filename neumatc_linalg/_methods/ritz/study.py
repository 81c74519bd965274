"""All that the Ritz method knows about one request, and how it is kept between calls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from neumatc_linalg._core.types import Fields, Host, Rows
from neumatc_linalg._methods.ritz.anchors import Anchor
from neumatc_linalg._methods.ritz.approximate import NearSum
from neumatc_linalg._methods.ritz.form import Coefficients, Form, coefficients
from neumatc_linalg._methods.ritz.greedy import Greedy
from neumatc_linalg._operations.base import Block
from neumatc_linalg._operations.spectral import Spectral
from neumatc_linalg._sweep.model import Model, Prediction

SETTINGS = ("used", "mass used", "typical", "mass")
_LEAST_ROWS = 24  # in a block, which costs about two milliseconds besides its points


@dataclass(eq=False)
class Study:
    form: Form
    greedy: Greedy
    mass_terms: Host | None  # a hash of them, if they are declared

    @property
    def nbytes(self) -> int:
        pencil = self.form.pencil
        terms = sum(2 * part.entries.nbytes for part in (pencil.terms, pencil.mass) if part)
        spans = sum(region.span.nbytes for region in self.greedy.regions)
        return terms + spans + self.greedy.anchors.nbytes

    def anchored(self, found: Coefficients) -> Rows:
        """Return those of these rows that are anchors themselves."""
        known = {anchor.point.tobytes() for anchor in self.greedy.anchors.all}
        points = self.form.sites(found)[0].points
        return found.rows[[point.tobytes() in known for point in points]]

    def arrays(self) -> dict[str, Host]:
        form, greedy, anchors = self.form, self.greedy, self.greedy.anchors.all
        arrays = dict(form.settings)
        if isinstance(form.parts.a, NearSum):
            arrays |= form.parts.a.arrays()
        arrays["state"] = np.array([form.sign, greedy.depth, greedy.guards], np.int64)
        arrays["points"] = np.array([anchor.point for anchor in anchors])
        arrays["floors"] = np.array([anchor.floor for anchor in anchors])
        for i, anchor in enumerate(anchors):
            arrays |= {f"vectors {i}": anchor.vectors, f"depths {i}": anchor.depths}
        arrays["fingerprint"] = form.fingerprint(arrays)
        return arrays


def stored_anchors(form: Form, arrays: dict[str, Host]) -> list[Anchor]:
    """Return the anchors of a record; none unless they were solved for this very pencil."""
    rest = {name: array for name, array in arrays.items() if name != "fingerprint"}
    if not np.array_equal(form.fingerprint(rest), arrays["fingerprint"]):
        return []
    return [
        Anchor(point, arrays[f"vectors {i}"], float(floor), arrays[f"depths {i}"])
        for i, (point, floor) in enumerate(zip(arrays["points"], arrays["floors"], strict=True))
    ]


class RitzModel(Model):
    method = "ritz"
    least_rows = _LEAST_ROWS

    def __init__(self, op: Spectral, study: Study, points: Host, cost: float) -> None:
        super().__init__(op)
        self._study, self._points, self._vectors, self.cost = study, points, op.vectors, cost
        self.direct = self.serial_check = False  # this check does not learn from block to block
        rank = max(region.span.rank for region in study.greedy.regions)
        self.entries = max(2 * op.output_size, 6 * rank**2)
        self.seen: dict[int, Coefficients] = {}  # by row, where a point has failed

    def predict(self, block: Block, targets: Fields | None) -> Prediction:
        op, form, greedy = self.op, self._study.form, self._study.greedy
        found = coefficients(form.parts, block, self._points[block.rows])
        sites, sound = form.sites(found)
        count, shape = len(sound), (form.pencil.n, greedy.goal.k)
        values, residuals = np.zeros((count, greedy.goal.k)), np.full(count, np.inf)
        vectors = np.zeros((count, *shape), form.pencil.dtype) if self._vectors else None
        rows = np.flatnonzero(sound)
        owners = greedy.owners(sites.points[rows])
        for owner in np.unique(owners):
            own, span = rows[owners == owner], greedy.regions[owner].span
            estimate = greedy.judge(span, sites.select(own))
            values[own], residuals[own] = estimate.values, estimate.residual
            if vectors is not None:
                vectors[own] = span.vectors(estimate.weights)
        for i in np.flatnonzero(sound & ~(residuals <= op.accepted_share * op.tol)):
            self.seen[int(block.rows[i])] = Coefficients(*(part[i : i + 1] for part in found))
        outputs = zip(form.fields(values, vectors), op.outputs, strict=True)
        fields = [op.backend.asarray(x, dtype) for x, (_, dtype) in outputs]
        return Prediction(tuple(fields), bound=residuals)
