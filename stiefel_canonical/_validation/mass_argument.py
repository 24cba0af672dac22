"""Validation of the ``mass`` argument."""

from typing import Any

import numpy as np
import scipy.sparse

from .._tall_arrays import mass as mass_types
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import Mass, NotPositiveDefiniteError, probe_definiteness
from .arrays import to_numeric_array

#: Asymmetry up to this, relative to the two diagonal entries, is float32 rounding error.
_MAX_ASYMMETRY = 1e-6


def validate_mass(mass: Any, n: int, dtype: type | None) -> Mass | None:
    """Return a validated copy of ``mass`` for ``n`` rows. ``dtype=None`` allows complex."""
    if mass is None:
        return None
    if scipy.sparse.issparse(mass) and mass.ndim == 1:
        mass = mass.toarray()
    is_sparse = scipy.sparse.issparse(mass)
    E: Any = mass if is_sparse else to_numeric_array("mass", mass)
    if E.shape not in ((n,), (n, n)):
        raise ValueError(
            f"mass must have shape ({n},) or ({n}, {n}) for frames of {n} rows, but has "
            f"shape {E.shape}. Pass a vector of weights or a matrix, over the same "
            "rows as the frames."
        )
    if is_dask_array(E) and E.ndim == 2:
        raise ValueError(
            "mass is a 2-D Dask array, but a mass matrix cannot stay out of core. Pass a "
            "vector of weights, or compute() the matrix and the frames."
        )
    if is_sparse:
        E = scipy.sparse.csr_array(E)
    if E.dtype.kind == "c" and not bool((E.data if is_sparse else E).imag.any()):
        E = E.real
    if E.dtype.kind == "c" and dtype is float:
        raise ValueError(
            "mass is complex, but the manifold is real. Use ComplexCanonicalStiefel."
        )
    E = E.astype(complex if E.dtype.kind == "c" else float)  # astype copies.
    if not bool(np.isfinite(E.data if is_sparse else E).all()):
        raise ValueError("mass contains NaN or infinity. Check how it was assembled.")
    diagonal = E if E.ndim == 1 else E.diagonal()
    is_invalid = diagonal.real <= 0
    if E.ndim == 1:  # The diagonal of a matrix is checked with its symmetry, below.
        is_invalid = is_invalid | (diagonal.imag != 0)
    if bool(is_invalid.any()):
        row = int(is_invalid.argmax())
        entry = np.asarray(diagonal[row])
        raise NotPositiveDefiniteError(f": row {row} has {entry} on the diagonal")
    if E.ndim == 1:
        return mass_types.DiagonalMass(E)

    scale = scipy.sparse.diags_array(diagonal.real**-0.5)
    asymmetry = abs(scale @ (E - E.T.conj()) @ scale).max()
    if asymmetry > _MAX_ASYMMETRY:
        raise ValueError(
            f"mass is not symmetric, or Hermitian: it differs from its adjoint by "
            f"{asymmetry:.2g} of its diagonal. Pass both triangles; if the difference is "
            "only noise, pass (mass + mass.conj().T) / 2."
        )
    if asymmetry:
        E = (E + E.T.conj()) / 2
    if not is_sparse:
        return mass_types.DenseMass(E)
    probe_definiteness(scale @ E @ scale)
    return mass_types.SparseMass(scipy.sparse.csr_array(E))
