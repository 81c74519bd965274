"""The compiled kernels, and the host solvers that choose between them and LAPACK."""
