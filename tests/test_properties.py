"""Seeded random shapes, dtypes and broadcasts, held to NumPy's form and to the tolerance."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as shapes

from neumatc_linalg import ParametricFamily
from tests.contract import OPERATIONS, measure, required, trained, verify
from tests.families import DTYPES, definite, gaussian, smooth, stack

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)
dtypes, seeds = st.sampled_from(DTYPES), st.integers(0, 1000)
batches = shapes.array_shapes(min_dims=0, max_dims=3, max_side=4)
flags = st.booleans()
MODES = {
    "svd": {"full_matrices": flags, "compute_uv": flags},
    "qr": {"mode": st.sampled_from(["reduced", "complete", "r"])},
    "cholesky": {"upper": flags},
    "eigh": {"UPLO": st.sampled_from("LU")},
}


@st.composite
def requests(draw, largest):
    op, dtype = draw(st.sampled_from(OPERATIONS)), draw(dtypes)
    m, n = (draw(st.integers(1, largest)) for _ in range(2))
    rectangular = op in ("svd", "svdvals", "qr", "pinv")
    matrix = smooth(m, n, dtype, seed=draw(seeds)) if rectangular else definite(m, dtype)
    return op, matrix, draw(st.fixed_dictionaries(MODES.get(op, {}))) | required(op, m, dtype)


@seeded
@given(requests(9), batches, seeds)
def test_any_shape_and_dtype(request, batch, seed):
    op, matrix, arguments = request
    ps = np.random.default_rng(seed).random(batch)
    verify(ParametricFamily(matrix), op, ps, matrix, **arguments)


@seeded
@given(requests(40), batches, seeds)
def test_any_shape_and_dtype_once_trained(request, batch, seed):
    op, matrix, arguments = request
    ps = np.random.default_rng(seed).uniform(-0.1, 1.1, (*batch[:2], 40))
    verify(trained(matrix, op, **arguments), op, ps, matrix, **arguments)


@seeded
@given(
    shapes.mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=5),
    st.integers(1, 3), dtypes, dtypes, flags,
)  # fmt: skip
def test_b_broadcasts_and_promotes_as_in_numpy(pair, columns, dtype, b_dtype, fitted):
    (batch, b_batch), matrix = pair.input_shapes, smooth(24, dtype=dtype)
    ps, b = np.random.default_rng(0).random(batch), gaussian((*b_batch, 24, columns), b_dtype)
    family = trained(matrix, "inv") if fitted else ParametricFamily(matrix)
    x = family.solve(ps, b)
    assert family.last_report.exact.shape == pair.result_shape
    tol = 1e-3 if np.finfo(x.dtype).bits == 32 else 1e-6
    assert measure("solve", stack(matrix, ps), x, b=b).max() <= tol
