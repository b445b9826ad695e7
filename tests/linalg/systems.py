"""Square matrices of the shapes that optimality conditions have."""

import numpy as np


def positive(rng, n):
    factor = rng.normal(size=(n, n))
    return factor @ factor.T / n + np.eye(n)


def general(rng, n):
    return rng.normal(size=(n, n)) / (2 * n**0.5) + np.eye(n)


def orthogonal(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def kkt(rng, n, hessian=positive):
    rows = orthogonal(rng, n - n // 3)[: n // 3]
    return np.block([[hessian(rng, n - n // 3), rows.T], [rows, np.zeros((n // 3, n // 3))]])


def diagonal(rng, n):
    return np.diag(rng.uniform(1, 3, n))


def separable_kkt(rng, n):
    return kkt(rng, n, diagonal)


def held(rng, n):
    """Half the variables are at their bounds."""
    return np.where(rng.random((n, 1)) < 0.5, np.eye(n), positive(rng, n))


def banded(rng, n):
    return 3 * np.eye(n) - np.eye(n, k=1) - 1.5 * np.eye(n, k=-1)


def triangular(rng, n):
    return np.triu(general(rng, n))[rng.permutation(n)]


def blocks(rng, n):
    return general(rng, n) * (np.arange(n)[:, None] // 3 == np.arange(n) // 3)


def kernel(rng, n):
    """Its entries fall to the least numbers that there are."""
    return np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2.0))


def noisy_kkt(rng, n):
    return kkt(rng, n) + 1e-16 * rng.normal(size=(n, n))


# Each is well-conditioned as given.
REGULAR = [
    *(positive, general, orthogonal, diagonal, banded, triangular, blocks, kernel),
    *(held, kkt, separable_kkt, noisy_kkt),
]


def repeated_constraint(rng, n):
    places = np.r_[np.arange(n - 1), n - 2]
    return kkt(rng, n - 1)[places][:, places]


def low_rank(rng, n):
    factor = rng.normal(size=(n, n // 2))
    return factor @ factor.T / n


def degenerate_vertex(rng, n):
    """An LP with twice as many active constraints as variables."""
    A = positive(rng, n)
    is_variable = np.arange(n) < n // 3
    return A * (is_variable[:, None] != is_variable)


SINGULAR = [repeated_constraint, low_rank, degenerate_vertex]


def graded(rng, n):
    """Its singular values fall evenly to rounding level."""
    basis = orthogonal(rng, n)
    return basis * np.logspace(0, -15, n) @ basis.T


def infinite(rng, n):
    A = positive(rng, n)
    A[0, 0] = np.inf
    return A


UNSOLVABLE = [graded, infinite]


def units(rng, n, dtype):
    """Factors for the rows and for the columns."""
    return 10 ** (rng.uniform(-1, 1, (2, n)) * (5 if dtype == "float32" else 10))
