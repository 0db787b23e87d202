"""Factorisations that stay finite when a matrix is singular."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack


def cholesky(matrix: np.ndarray, ridge: np.ndarray | float) -> tuple[np.ndarray, float]:
    """(lower factor of matrix + factor * diag(ridge), factor): 1, or as much as it takes."""
    for factor in 100.0 ** np.arange(12):
        # The transpose of a symmetric C array is the Fortran array that LAPACK wants.
        shifted = np.array(matrix, float, order="C").T
        shifted[np.diag_indices_from(shifted)] += factor * ridge
        root, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
        if not failed and np.isfinite(np.diagonal(root)).all():
            return root, float(factor)
    raise FloatingPointError("a matrix of second derivatives is not finite")


def solve(root: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return lapack.dpotrs(root, vector, lower=True)[0]


def inverse(root: np.ndarray) -> np.ndarray:
    lower = lapack.dpotri(root, lower=True)[0]
    full = lower + lower.T
    full[np.diag_indices_from(full)] /= 2
    return np.ascontiguousarray(full.T if full.flags.f_contiguous else full)


def plus_sparse(dense: np.ndarray, addition: sparse.coo_array) -> np.ndarray:
    total = dense.copy()
    np.add.at(total, (addition.row, addition.col), addition.data)
    return total
