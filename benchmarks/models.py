"""Everyday sweeps on small seeded models, each with its user's loop and the peers for that job.

A peer that has a setting gets about the cheapest one that reaches an error of 1e-6.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, expm_multiply, splu

from benchmarks.baselines import chebyshev, experts, libraries
from benchmarks.jobs import Job, Peer
from benchmarks.problem import Problem, Sweep, Task
from neumatc_linalg import ParametricFamily

Array = np.ndarray


def _incidence(rows: int, columns: int) -> sp.csr_array:
    """One row for each edge of a grid: the difference between its two nodes."""

    def steps(n: int) -> Any:
        return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)

    across = sp.kron(sp.eye_array(rows), steps(columns), format="csr")
    down = sp.kron(steps(rows), sp.eye_array(columns), format="csr")
    return sp.csr_array(sp.vstack([across, down]))


def _laplacian(edges: Any, weights: Array) -> sp.csc_array:
    return sp.csc_array(edges.T @ sp.diags_array(weights) @ edges)


def _selector(n: int, nodes: list[int]) -> Array:
    return (np.array(nodes)[:, None] == np.arange(n)).astype(float)


def _add_to_diagonal(a: Array, shift: complex) -> Array:
    shifted = a.astype(np.result_type(a, shift))
    shifted.flat[:: len(a) + 1] += shift
    return shifted


def _batched(op: str, stack: Sweep) -> dict[str, Peer]:
    """One call on the whole stack, for `eigh` or `eigvalsh`."""

    def in_torch(ps: Array) -> Array:
        result = libraries.in_torch(op)(stack(ps))
        return getattr(result, "eigenvalues", result).numpy()

    return {
        "batched NumPy": Peer(lambda ps: getattr(np.linalg, op)(stack(ps))),
        "batched torch": Peer(in_torch, needs=("torch",)),
    }


def frequency_response() -> Job:
    """A net of 150 masses with uneven springs and dampers, in state-space form."""
    rng, edges, n = np.random.default_rng(0), _incidence(10, 15), 150
    eye, count = np.eye(n), edges.shape[0]
    stiffness = _laplacian(edges, rng.uniform(0.5, 2, count)).toarray() + 0.01 * eye
    damping = _laplacian(edges, rng.uniform(0, 0.04, count)).toarray() + 0.002 * eye
    a = np.block([[0 * eye, eye], [-stiffness, -damping]])
    b, c = _selector(2 * n, [n + 17, n + 80]).T, _selector(2 * n, [17, 64, 131])

    def control(s: Array) -> Array:
        from benchmarks.baselines.state_space import transfer

        return transfer(a, b, c, s)

    return Job(
        "solve",
        1j * np.geomspace(0.03, 2.5, 2000),
        lambda: ParametricFamily.polynomial([-a, np.eye(2 * n)]),
        partial(_add_to_diagonal, -a),
        lambda m: c @ np.linalg.solve(m, b),
        {"b": b, "left": c},
        {
            "python-control": Peer(control, needs=("control", "slycot")),
            "eig once": Peer(partial(experts.modal_response, a, b, c)),
        },
    )


def ridge_path() -> Job:
    """Regression on 500 correlated features. The library sees only a plain function."""
    rng, n = np.random.default_rng(0), 500
    x = np.cumsum(rng.standard_normal((2000, n)), axis=1) / np.sqrt(np.arange(1, n + 1))
    y = x @ rng.standard_normal(n) + rng.standard_normal(len(x))
    gram, b = x.T @ x, x.T @ y
    matrix = partial(_add_to_diagonal, gram)
    return Job(
        "solve",
        np.geomspace(1e-2, 1e4, 500),
        lambda: ParametricFamily(matrix),
        matrix,
        lambda m: np.linalg.solve(m, b),
        {"b": b},
        {"eigh once": Peer(partial(experts.shifted_solutions, gram, b))},
    )


def greens_function() -> Job:
    """The local density of states of a disordered 20 x 20 lattice, from (E + i eta - H)^-1."""
    edges = _incidence(20, 20)
    h = (edges.T @ edges).toarray()
    np.fill_diagonal(h, np.random.default_rng(0).uniform(-1, 1, len(h)))
    return Job(
        "inv_diagonal",
        np.linspace(-4.5, 4.5, 1000) + 0.02j,
        lambda: ParametricFamily.polynomial([-h, np.eye(len(h))]),
        partial(_add_to_diagonal, -h),
        lambda m: np.linalg.inv(m).diagonal().copy(),
        peers={"eigh once": Peer(partial(experts.resolvent_diagonal, h))},
    )


def room_acoustics() -> Job:
    """Pressure at three microphones in a 4 m x 3 m room with one absorbing wall, by wavenumber."""
    rows, columns, step = 60, 80, 0.05
    edges, n = _incidence(rows, columns), rows * columns
    wall = (np.arange(n) % columns == 0).astype(float)
    stiffness = _laplacian(edges, np.full(edges.shape[0], step**-2))
    absorption = sp.diags_array(0.2j / step * wall, format="csc")
    terms = [stiffness, absorption, -sp.eye_array(n, format="csc")]
    b, left = _selector(n, [11 * columns + 67])[0], _selector(n, [1234, 2900, 4321])
    wavenumbers = np.linspace(0.5, 6, 1000)

    def matrix(k: float) -> sp.csc_array:
        return terms[0] + k * terms[1] + k**2 * terms[2]

    def pymor(ks: Array) -> Array:
        from benchmarks.baselines import reduced_basis

        powers = [(lambda k, j=j: k**j, m) for j, m in enumerate(terms)]
        problem = Problem(matrix, (ks[0], ks[-1]), b, powers)
        return reduced_basis.solve(Task(problem, "solve", len(ks)), 100, ks) @ left.T

    return Job(
        "solve",
        wavenumbers,
        lambda: ParametricFamily.polynomial(terms),
        matrix,
        lambda m: left @ splu(m).solve(b),
        {"b": b, "left": left},
        {
            "projection by hand": Peer(partial(experts.projected_response, terms, b, left, 56)),
            "pyMOR": Peer(pymor, needs=("pymor",)),
        },
    )


def monte_carlo() -> Job:
    """Voltages in a 40 x 40 mesh of resistors, of which six have an uncertain conductance."""
    rng, edges, uncertain = np.random.default_rng(0), _incidence(40, 40), 6
    count, n = edges.shape
    nominal = _laplacian(edges, rng.uniform(1, 2, count)) + 0.01 * sp.eye_array(n, format="csc")
    chosen, b = edges[rng.choice(count, uncertain, replace=False)], rng.uniform(0, 1, n)
    terms = [(lambda d: 1.0, nominal)]
    terms += [(lambda d, j=j: d[j], chosen[[j]].T @ chosen[[j]]) for j in range(uncertain)]
    return Job(
        "solve",
        rng.uniform(-0.9, 0.9, (5000, uncertain)),
        lambda: ParametricFamily.affine(terms, n_params=uncertain),
        lambda d: nominal + _laplacian(chosen, d),
        lambda m: splu(m).solve(b),
        {"b": b},
        {"Woodbury by hand": Peer(partial(experts.woodbury, nominal, chosen.T.toarray(), b))},
    )


def heat_flow() -> Job:
    """A hot spot spreading through a 60 x 60 plate of uneven conductivity."""
    edges = _incidence(60, 60)
    generator = -_laplacian(edges, np.random.default_rng(0).uniform(0.2, 2, edges.shape[0]))
    b = _selector(edges.shape[1], [20 * 60 + 25])[0]
    return Job(
        "expm_multiply",
        np.linspace(0.1, 50, 500),
        lambda: ParametricFamily.affine([(lambda t: t, generator)]),
        lambda t: t * generator,
        lambda m: expm_multiply(m, b),
        {"b": b},
        {"SciPy on a uniform grid": Peer(partial(experts.uniform_steps, generator, b))},
    )


def lowest_levels() -> Job:
    """The four lowest levels of 12 Ising spins in uneven fields, against the transverse field."""
    spins, k = 12, 4
    states = np.arange(2**spins)
    z = 1.0 - 2 * (states[:, None] >> np.arange(spins) & 1)
    fields = np.random.default_rng(0).uniform(0.1, 0.4, spins)
    h0 = sp.diags_array(-(z[:, :-1] * z[:, 1:]).sum(axis=1) - z @ fields, format="csr")
    eye = sp.eye_array(len(states), format="csr")
    h1 = -sum(eye[states ^ (1 << spin)] for spin in range(spins))

    def matrix(field: float) -> sp.csr_array:
        return h0 + field * h1

    return Job(
        "eigvalsh",
        np.linspace(0.3, 2, 300),
        lambda: ParametricFamily.polynomial([h0, h1]),
        matrix,
        lambda m: np.sort(eigsh(m, k, which="SA", return_eigenvectors=False)),
        {"k": k},
        {
            "warm-started eigsh": Peer(partial(experts.warm_lanczos, matrix, k, 1e-4)),
            "projection by hand": Peer(partial(experts.projected_levels, h0, h1, k, 7)),
        },
    )


def _series(shifts: Array, matrices: Array) -> Callable[[Any], Array]:
    flat = matrices.reshape(len(shifts), -1)
    return lambda p: (np.exp(2j * np.pi * np.dot(shifts, p)) @ flat).reshape(matrices.shape[1:])


def mimo_channel() -> Job:
    """The four strongest beams between 128 and 32 antennas: 16 clusters of 12 rays, over 18 MHz."""
    rng, clusters, rays, k = np.random.default_rng(0), 16, 12, 4
    delays = rng.exponential(0.3, clusters)  # microseconds

    def steering(antennas: int) -> Array:
        angles = rng.uniform(-1, 1, (clusters, 1, 1)) + rng.normal(0, 0.08, (clusters, 1, rays))
        return np.exp(1j * np.pi * np.arange(antennas)[:, None] * np.sin(angles))

    phases = 2j * np.pi * rng.uniform(size=(clusters, 1, rays))
    taps = (steering(32) * np.exp(phases - delays[:, None, None] / 0.6)) @ steering(128).mT
    return Job(
        "svd",
        np.linspace(-9, 9, 1200),
        lambda: ParametricFamily.fourier(-delays, taps),
        _series(-delays, taps),
        lambda m: np.linalg.svd(m, full_matrices=False).S[:k],
        {"k": k},
        {"Gram matrix by hand": Peer(lambda f: experts.gram_triplets(-delays, taps, k, f)[1])},
    )


def band_structure() -> Job:
    """Bands and states of biased bilayer graphene, in eV, on a 200 x 200 grid of k."""
    hop, between, bias = -2.8, 0.38, 0.1
    forward = np.diag([hop, 0, hop], 1)
    home = forward + np.diag([0, between, 0], 1)
    home = home + home.T + np.diag([bias, bias, -bias, -bias])
    cells = np.array([[0.0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    hoppings = np.stack([home, forward, forward, forward.T, forward.T])
    axis = np.arange(200) / 200
    return Job(
        "eigh",
        np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2),
        lambda: ParametricFamily.fourier(cells, hoppings),
        _series(cells, hoppings),
        lambda m: np.linalg.eigh(m).eigenvalues,
        peers=_batched("eigh", partial(experts.fourier_stack, cells, hoppings)),
    )


def kernel_inverse() -> Job:
    """A Gaussian process's precision matrix against its length-scale: smooth, with no structure."""
    sites = np.random.default_rng(0).uniform(size=(300, 2))
    squares = ((sites[:, None] - sites) ** 2).sum(axis=-1)
    lengths = np.geomspace(0.2, 0.6, 1000)

    def matrix(length: float) -> Array:
        covariance = 1 / (1 + squares / length**2)
        np.fill_diagonal(covariance, 1.1)
        return covariance

    task = Task(Problem(matrix, (lengths[0], lengths[-1])), "inv", len(lengths))
    return Job(
        "inv",
        lengths,
        lambda: ParametricFamily(matrix),
        matrix,
        np.linalg.inv,
        peers={"Chebyshev interpolation": Peer(partial(chebyshev.interpolate, task, 16))},
    )


def bootstrap_spectra() -> Job:
    """Spectra of resampled covariance matrices. They share nothing, so each must be factored."""
    rng, rows, replicates = np.random.default_rng(0), 300, 500
    data = rng.standard_normal((rows, 100)) * np.geomspace(1, 0.1, 100)
    draws = rng.integers(rows, size=(replicates, rows))

    def matrix(replicate: int) -> Array:
        sample = data[draws[replicate]]
        return sample.T @ sample / rows

    return Job(
        "eigvalsh",
        np.arange(replicates),
        lambda: ParametricFamily(matrix),
        matrix,
        np.linalg.eigvalsh,
        peers=_batched("eigvalsh", lambda ps: np.stack([matrix(p) for p in ps])),
    )


SWEEPS: dict[str, Callable[[], Job]] = {
    "Frequency response": frequency_response,
    "Ridge path, plain function": ridge_path,
    "Green's function diagonal": greens_function,
    "Sparse room acoustics": room_acoustics,
    "Monte Carlo, six uncertain parts": monte_carlo,
    "Heat flow in time": heat_flow,
    "Lowest levels of a spin chain": lowest_levels,
    "MIMO channel, four beams": mimo_channel,
    "Band structure": band_structure,
    "Kernel inverse, plain function": kernel_inverse,
    "Bootstrap, unrelated matrices": bootstrap_spectra,
}
