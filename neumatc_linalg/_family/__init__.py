"""The public class: signatures and their documentation. The numerics are elsewhere."""

from neumatc_linalg._family.constructors import Constructors
from neumatc_linalg._family.determinants import Determinants
from neumatc_linalg._family.exponentials import Exponentials
from neumatc_linalg._family.general import General
from neumatc_linalg._family.series import Series
from neumatc_linalg._family.spectra import Spectra
from neumatc_linalg._family.systems import Systems


class ParametricFamily(Constructors, Series, Systems, Determinants, Spectra, General, Exponentials):
    """A matrix family A(p), with `numpy.linalg`'s operations over many points at once.

    `ParametricFamily(A).inv(ps)` replaces `np.linalg.inv(np.stack([A(p) for p in ps]))`. Each
    call takes the cheapest method that applies. Whatever is not factored itself is checked against
    the true A(p), and the exact solver answers wherever the check fails. Norms are Frobenius norms.

    Args:
        matrix: Returns the matrix at one point: dense, SciPy sparse, torch, CuPy or JAX.
        domain: `(lo, hi)`, or one such pair per parameter. A may be called anywhere in it;
            without it, only at requested points. Points outside it are answered too.
        tol: The largest residual accepted where a matrix is not factored itself. By default 1e-6
            in double precision and 1e-3 in single.
        check: "each" checks every point. "sample" checks a few per call, so A is rarely called
            and a feature between them can be missed.
        n_params: The number of parameters, if there are several and no domain.
        vectorized: `matrix` takes a batch of points and returns a stack.
        on_error: "nan" gives NaN at a point without an answer, where "raise" raises.
        basis: The map from p to the weights of the latent tensor; "auto" chooses per piece.
            Any other rules out the methods that do not train.
        training: "direct" (least squares), "gradient" (Adam, needs torch), or `GradientTraining`.
        cache: A directory that keeps this family's models between processes.
        max_memory: Bytes that models and their training may hold. By default a quarter of the
            machine's memory.
        like: An array whose library and device the evaluation and the results use.
        executor: Computes the exact solves.
        progress: "auto" shows a bar after two seconds on a terminal or in a notebook.
        seed: Of the probes and of every other random choice.
        method: "auto" takes the cheapest. "exact" factors every matrix. "surrogate" allows only
            a trained surrogate and the exact solver, and always uses a fit that it has.
        workers: Threads for our own arithmetic. By default as many as BLAS may use. While they
            run, BLAS is limited to one thread, also within `matrix`.
        accuracy: "entrywise" also holds every entry of an `inv`, `solve` or `expm` result to √tol
            relative, however small.
    """
