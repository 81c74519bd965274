"""The subspace that the projections share, and its greedy loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neumatc_linalg._methods.projection.subspace import Greedy, Outcome, Subspace
from tests.families import gaussian

N = 40


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=0)


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize(("basis", "terms"), [(float, float), (float, complex), (complex, complex)])
def test_projections_and_sketches_follow_the_basis(basis, terms, hermitian):
    operators = gaussian((2, N, N), terms)
    operators = operators + operators.conj().mT if hermitian else operators
    metric, probes = np.diag(np.linspace(1, 9, N)), gaussian((5, N), seed=1)
    space = Subspace(operators, N, np.dtype(basis), metric=metric, hermitian=hermitian)
    space.draw(probes)
    vectors = unit(gaussian((N, 6), complex, 2))
    for some in vectors[:, :2], vectors[:, 1:], vectors[:, :1]:
        space.extend(some, 1e-10)
    v = space.basis
    assert v.dtype == basis and space.rank == (12 if basis is float else 6)
    assert_allclose(v.conj().T @ metric @ v, np.eye(space.rank), atol=1e-13)
    assert_allclose(v @ (v.conj().T @ metric @ vectors), vectors, atol=1e-13)
    assert_allclose(space.projections, v.conj().T @ operators @ v, atol=1e-12)
    assert_allclose(space.sketches, probes @ operators @ v, atol=1e-12)
    assert_allclose(space.sketch(probes), space.sketches, atol=1e-12)


def test_a_tiny_row_keeps_its_digits():
    vectors = gaussian((N, 5)).copy()
    vectors[0] = 1e-30 * vectors[1]
    space = Subspace([np.eye(N)], N, np.dtype(float))
    space.extend(unit(vectors))
    assert_allclose(space.basis[0], 1e-30 * space.basis[1], rtol=1e-12)


class Bump(Greedy):
    """Spans a moving bump, by at most `most` vectors in each subspace."""

    def __init__(self, points, most):
        super().__init__([])
        self.most = most
        self.vectors = unit(np.exp(-((np.linspace(0, 1, 200)[:, None] - points) ** 2) / 0.01))

    def start(self, members):
        return Subspace([np.eye(200)], 200, np.dtype(float))

    def evaluate(self, space, trial):
        x = self.vectors[:, trial]
        return np.linalg.norm(x - space.basis @ (space.basis.T @ x), axis=0) / 1e-4

    def extend(self, space, failing, errors, passing):
        if space.rank >= self.most:
            return Outcome.FULL
        space.extend(self.vectors[:, failing[:1]])
        return Outcome.EXTENDED


@pytest.mark.parametrize("most", [10, 100])
def test_points_are_split_where_a_subspace_would_grow_too_large(most):
    points = np.linspace(0, 1, 1000)
    greedy = Bump(points, most)
    assert greedy.cover(points, np.random.default_rng(0))
    assert (len(greedy.regions) > 1) == (most == 10)
    owners = greedy.owners(points)
    errors = [
        greedy.evaluate(region.space, np.flatnonzero(owners == i))
        for i, region in enumerate(greedy.regions)
    ]
    assert (np.concatenate(errors) < 2).mean() > 0.97
