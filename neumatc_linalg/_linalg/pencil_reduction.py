"""Bringing both terms of a pencil to diagonal or triangular form at once.

One member B, the *anchor*, is inverted. It need not be a term, so either term may be singular.
Members are named by their two weights. An anchor has B's in its first row, and those of another
member N in its second.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from neumatc_linalg._arrays import HOST, threads
from neumatc_linalg._core.types import Host
from neumatc_linalg._linalg.block_factorisation import inverses
from neumatc_linalg._linalg.factoring import try_factor
from neumatc_linalg._linalg.factorisation import Kind
from neumatc_linalg._linalg.pencil import FactoredPencil, conjugate_partners
from neumatc_linalg._linalg.scaling import EPS, equilibrate, symmetric_scales

_SKEW = 64  # Rounding may give a Hermitian term a skew part of this many epsilons.
_INDEPENDENT = 1e-3  # Two members span the pencil safely if the sine of their angle exceeds this.
_WELL_CONDITIONED = 1e4  # No better anchor is sought once a random vector grows less than this.
_OFFSET = 1.0471975511965976  # This ratio keeps an anchor off round numbers, where poles often lie.
_AMPLIFICATION = 1e4  # Eigenvectors that amplify rounding more leave too few digits for the bounds.
_SAME_FAMILY = 1e-6  # Stored factors that solve with a larger backward error are another family's.
_SHARES = 8  # Threads share the eigenproblems of a stack in so many parts.
_CONDITION = 1e3  # Splitting off an eigenvalue of a worse condition would cost too many digits.


def diagonalise(
    terms: Sequence[Host], samples: Host, *, eps: float = EPS, columns: Host | None = None,
    shifted: bool = False, general: bool = True,
) -> FactoredPencil | None:  # fmt: skip
    """Factor c₀M₀ + c₁M₁ for coefficients like the rows of `samples`. None if that fails.

    The terms are dense and in double precision, with errors of `eps`. Either may be a stack, whose
    pencils are all reduced in the way that suits the middle one. A diagonal term is inverted,
    unless `shifted` asks for a member from the middle of the samples, which resolves the
    eigenvalues near it best. Without `general`, only a definite pencil will do. `columns` is a
    guess at the scales of the columns.
    """
    stacks = [m.reshape(-1, *m.shape[-2:]) for m in terms]
    first, second = typical(samples)
    middle = [m[len(m) // 2] for m in stacks]
    rows, columns = equilibrate(first * abs(middle[0]) + second * abs(middle[1]), columns)
    try:
        both = symmetric_scales(rows, columns)
        scaled = [m * np.outer(both, both) for m in stacks]
        anchor = _definite_anchor([m[len(m) // 2] for m in scaled], samples, shifted, eps)
        if anchor is not None:
            values, vectors = _definite_modes(scaled, *anchor, both)
            return FactoredPencil(stacks, vectors, values, _mix(anchor[0]), both, both)
        scaled = [m * np.outer(rows, columns) for m in stacks]
        middle = [m[len(m) // 2] for m in scaled]
        if not general or (weights := _general_anchor(middle, samples, shifted)) is None:
            return None
        right, values, left, triangle = _general_modes(scaled, weights)
    except np.linalg.LinAlgError:  # no convergence, or an overflow
        return None
    right = np.multiply(columns[:, None], right, order="C")
    return FactoredPencil(
        stacks, right, values, _mix(weights), rows, columns, left * rows, triangle
    )


def _mix(anchor: Host) -> Host:
    return real_if_it_is(np.linalg.inv(anchor))


def solves_its_terms(pencil: FactoredPencil) -> bool:
    """Say whether stored factors are those of the terms that they have been given."""
    (anchor, other), terms = np.linalg.inv(pencil.mix), [m[0] for m in pencil.terms]
    weights = anchor + other * 0.3j / max(np.median(abs(pencil.diagonal)), 1e-300)
    b, rows = _generic_vector(pencil.order) / pencil.rows, pencil.rows
    x = pencil.solve(weights[None], b[None, :, None])[0, :, 0]
    error = weights @ [m @ x for m in terms] - b
    size = abs(weights) @ [abs(m) @ abs(x) for m in terms]
    return bool(np.linalg.norm(error * rows) <= _SAME_FAMILY * np.linalg.norm(size * rows))


def companion(polynomial: Host, terms: list[Host], unit: float) -> tuple[list[Host], Host]:
    """Linearise a sum whose coefficients are [1, p, p², …] @ polynomial. Also scale the columns.

    With t = p/unit, the companion form acts on (x, tx, t²x, …) and has the determinant of A.
    """
    weights = polynomial * unit ** np.arange(len(polynomial))[:, None]
    powers = real_if_it_is(np.tensordot(weights, np.array(terms), 1))
    n, degree = len(terms[0]), len(powers) - 1
    scales = np.tile(equilibrate(abs(powers).sum(axis=0))[1], degree)
    constant, linear = np.zeros((2, degree * n, degree * n), powers.dtype)
    constant[:n], linear[:n, -n:] = np.hstack(list(powers[:-1])), powers[-1]
    below = np.arange(n, degree * n)
    constant[below, below], linear[below, below - n] = 1, -1
    return [constant, linear], scales


def member(terms: Sequence[Host], weights: Host) -> Host:
    """Return the weighted sum of two matrices or stacks, as a real one if it is."""
    plain = [w.real if w.imag == 0 else w for w in weights]
    parts = [m if w == 1 else w * m for w, m in zip(plain, terms, strict=True) if w != 0]
    return real_if_it_is(parts[0] if len(parts) == 1 else parts[0] + parts[1])


def real_if_it_is(a: Host) -> Host:
    return a if a.dtype.kind != "c" or a.imag.any() else a.real.copy()


def diagonal_of(a: Host) -> Host | None:
    """Return the diagonal of a matrix or of each in a stack, if there is nothing else."""
    diagonal = a.diagonal(0, -2, -1)
    if a[..., -1, :-1].any() or np.count_nonzero(a != 0) != np.count_nonzero(diagonal):
        return None
    return diagonal


def product(a: Host, b: Host) -> Host:
    """Multiply, without multiplying by zeros off the diagonal of `a`."""
    diagonal = diagonal_of(a)
    return np.asarray(HOST.matmul(a, b) if diagonal is None else diagonal[..., None] * b)


# The modes


def _definite_modes(terms: list[Host], anchor: Host, root: Host, scales: Host) -> tuple[Host, Host]:
    b, other = (member(terms, weights) for weights in anchor)
    if abs(other.imag).max() <= _SKEW * EPS * abs(other.real).max():  # what is left of H + iη·I
        other = other.real
    root = root if len(b) == 1 else np.linalg.cholesky(b)
    if root.ndim == 1:
        values, vectors = HOST.solvers.eigh(other / np.outer(root, root), True)
        return values, vectors * (scales / root)[:, None]
    inverse = np.linalg.inv(root.conj().mT)  # an upper triangle needs no row exchanges
    values, vectors = HOST.solvers.eigh(inverse.conj().mT @ other @ inverse, True)
    return values, (scales[:, None] * inverse) @ vectors


def _general_modes(terms: list[Host], anchor: Host) -> tuple[Host, Host, Host, Host | None]:
    """Return V, the diagonal of T, W and the triangle. In a stack, a bad pencil gets nonsense."""
    b, other = (member(terms, weights) for weights in anchor)
    if (diagonal := diagonal_of(b)) is not None:
        t = other / diagonal[:, :, None]
    else:
        t = np.linalg.solve(b, other) if len(b) == 1 else inverses(b) @ other
    finite = t if len(t) == 1 else np.nan_to_num(t, posinf=0, neginf=0)
    shares = threads.each(np.linalg.eig, np.array_split(finite, min(len(t), _SHARES)))
    values, right = map(np.concatenate, zip(*shares, strict=True))
    images = product(b, right)
    paired = len(t) == 1 and t.dtype.kind == "f" and values.imag.any()
    left = _paired_inverse(images, conjugate_partners(values[0])) if paired else inverses(images)
    conditions = np.linalg.norm(left, axis=2) * np.linalg.norm(images, axis=1)
    if len(t) > 1 or conditions.max() < _AMPLIFICATION:
        return right, values, left, None
    right, triangle, values = _split_schur(t[0])
    return right, values, np.linalg.inv(product(b[0], right)), triangle


def _paired_inverse(images: Host, partners: Host) -> Host:
    """Invert a matrix whose columns are conjugate pairs, through their real and imaginary parts."""
    modes = np.arange(len(partners))
    parts = inverses(np.where(partners < modes, -images.imag, images.real))[0]
    first, second = parts[np.minimum(modes, partners)], parts[np.maximum(modes, partners)]
    turns = np.sign(partners - modes)[:, None]
    return np.asarray(HOST.complex(first / (1 + abs(turns)), second * (turns / -2))[None])


def _split_schur(t: Host) -> tuple[Host, Host, Host]:
    """Return V, a triangle and values with T V = V·blockdiag(triangle, diag(values))."""
    import scipy.linalg as sl

    balanced, (scales, _) = sl.matrix_balance(t, permute=False, separate=True)
    form, vectors = sl.schur(balanced, check_finite=False)
    if form.dtype.kind != "c":
        form, vectors = sl.rsf2csf(form, vectors, check_finite=False)
    vectors = scales[:, None] * vectors
    # On a triangle, LAPACK keeps the eigenvalues in the order of the diagonal.
    _, left, right = sl.eig(form, left=True, check_finite=False)
    poor = ~(abs(np.vecdot(left.T, right.T)) * _CONDITION > 1)
    size, whole = int(poor.sum()), (vectors, form, np.empty(0, complex))
    if not 0 < size <= len(t) // 2:
        return whole
    form, vectors, *_, failed = sl.lapack.ztrsen(poor, form, vectors, job="N")
    triangle, rest = form[:size, :size], form[size:, size:]
    coupling, factor, close = sl.lapack.ztrsyl(triangle, rest, -form[:size, size:], isgn=-1)
    if failed or close or not abs(coupling).max() < _CONDITION * factor:
        return whole
    values, modes = np.linalg.eig(rest)
    vectors[:, size:] = (vectors[:, :size] @ (coupling / factor) + vectors[:, size:]) @ modes
    return vectors, triangle, values


# The anchor


def _generic_vector(size: int) -> Host:
    """Return a vector without pattern. It guides choices only, so it may always be the same."""
    return np.random.default_rng(0).standard_normal(size)


def typical(samples: Host) -> Host:
    """Return sizes of the coefficients in the middle of their range."""
    sizes = abs(samples)
    both = sizes[(sizes > 0).all(axis=1)]
    if not len(both):
        return np.ones(samples.shape[1])
    return np.asarray(np.exp(np.median(np.log(both), axis=0)))


def hermitian_members(terms: list[Host], eps: float) -> Host | None:
    """Return two Hermitian members that span the pencil, preferring multiples of its terms."""
    probe = _generic_vector(terms[0].shape[0])
    images = np.array([m @ probe for m in terms], complex)
    adjoints = np.array([(probe @ m).conj() for m in terms], complex)
    sizes = np.linalg.norm(images, axis=1)
    if not sizes.all():
        return None
    turns = np.exp(0.5j * np.angle(np.vecdot(images, adjoints)))
    candidates = list(np.diag(np.round(turns.real, 15) + 1j * np.round(turns.imag, 15)))
    if len(probe) > 1 and any(m.dtype.kind == "c" for m in terms):  # such as H + iη·I beside I
        skews = np.vstack([images - adjoints, 1j * (images + adjoints)])
        skews /= np.tile(sizes, 2)[:, None]
        null = np.linalg.svd(skews.view(float), full_matrices=False)[0][:, 2:].T
        span = (null[:, :2] + 1j * null[:, 2:]) / sizes
        for pure in candidates[:2]:  # the Hermitian member that has least of this term
            overlap = (span @ (pure.conj() * sizes**2)).real
            candidates.append(overlap[1] * span[0] - overlap[0] * span[1])
        candidates += list(span)
    chosen: list[Host] = []
    for weights in candidates:
        size = np.linalg.norm(weights * sizes)
        if not np.linalg.norm(weights @ images - weights.conj() @ adjoints) < _SKEW * eps * size:
            continue
        if chosen:
            pair = np.array([chosen[0], weights])
            area = abs(np.linalg.det(pair * sizes))
            if area > _INDEPENDENT * size * np.linalg.norm(chosen[0] * sizes):
                return pair
        else:
            chosen.append(weights)
    return None


def _partner(weights: Host, norms: Host) -> Host:
    """Pair B with the term that it holds less of, so that B⁻¹N is not close to a multiple of I."""
    return np.array([weights, np.eye(2)[np.argmin(abs(weights) * norms)]])


def _mixtures(samples: Host) -> Iterator[Host]:
    first, second = typical(samples)
    for ratio in _OFFSET, -_OFFSET, _OFFSET / 7, -_OFFSET * 7:
        yield np.array([first, ratio * second])


def _definite_anchor(
    terms: list[Host], samples: Host, shifted: bool, eps: float
) -> tuple[Host, Host] | None:
    """Find a definite B and a Hermitian N. Return B's Cholesky factor too, 1-D if diagonal."""
    if (basis := hermitian_members(terms, eps)) is None:
        return None
    pair = [member(terms, weights) for weights in basis]
    diagonals = np.array([m.diagonal().real for m in pair])
    norms, coordinates = abs(diagonals).sum(axis=1), samples @ np.linalg.inv(basis)
    alone = [unit for unit, m in zip(np.eye(2), pair, strict=True) if diagonal_of(m) is not None]
    first = [] if shifted else alone
    for weights in [*first, *_mixtures(coordinates), *np.eye(2), *coordinates.real]:
        weights = weights * np.sign(weights @ diagonals[:, 0])
        if not (weights @ diagonals > 0).all():
            continue
        b = member(pair, weights)
        if diagonal_of(b) is not None:
            root = np.sqrt(weights @ diagonals)
        elif (factors := try_factor(b, Kind.DEFINITE)) is not None:
            root = factors.root()
        else:
            continue
        if root.ndim == 1 or (abs(root.diagonal()) ** 2 > EPS**0.75 * b.diagonal().real).all():
            return _partner(weights, norms + EPS) @ basis, root
    return None


def _general_anchor(terms: list[Host], samples: Host, shifted: bool) -> Host | None:
    """Find a member that is far from singular. Real terms get a real one, whatever the points."""
    norms, probe = np.array([np.linalg.norm(m) for m in terms]), _generic_vector(len(terms[0]))
    for unit, m in zip(np.eye(2), terms, strict=True):
        if not shifted and (diagonal := diagonal_of(m)) is not None and diagonal.all():
            return np.array([unit, 1 - unit])
    mixtures = list(_mixtures(samples))
    if any(m.dtype.kind == "c" for m in terms):  # off the real axis, where resonances lie
        mixtures = [mixtures[0] * (1, np.exp(0.7j)), mixtures[0] * (1, np.exp(-0.7j)), *mixtures]
    best, least = None, 1 / EPS
    for weights in mixtures:
        b = member(terms, weights)
        try:
            growth = np.linalg.norm(np.linalg.solve(b, probe)) * np.linalg.norm(b) / len(b)
        except np.linalg.LinAlgError:
            continue
        if growth < least:
            best, least = weights, float(growth)
        if least < _WELL_CONDITIONED:
            break
    return None if best is None else _partner(best, norms)
