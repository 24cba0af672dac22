# Eigenvalues and eigenvectors of small Hermitian matrices. Real ones take the symmetric QR
# algorithm below, since LAPACK's spends most of its time on overhead at these sizes.

from libc.math cimport copysign, fabs, sqrt
from scipy.linalg.cython_lapack cimport zheev

cdef enum:
    # Each eigenvalue needs about two QR steps. Only NaN input reaches this limit.
    MAX_QR_STEPS_PER_ROW = 30

# With entries scaled to at most 1, an off-diagonal entry up to this is rounding error.
cdef double NEGLIGIBLE_COUPLING = EPS / 4


cdef bint eigh(Scratch s, Matrix H, double* values) noexcept nogil:
    """Overwrite H = R diag(values) Rᴴ with Rᴴ. The values are in ascending order."""
    return solve_eigenproblem(s, H, values, H)


cdef bint eigvalsh(Scratch s, Matrix H, double* values) noexcept nogil:
    """Set values to the eigenvalues of H, in ascending order. Overwrites H."""
    return solve_eigenproblem(s, H, values, get_block(H, 0, 0, H.rows, 0))


cdef bint solve_eigenproblem(Scratch s, Matrix H, double* values, Matrix Rh) noexcept nogil:
    """Rh is H for eigenvectors, or else has no columns. H must be contiguous."""
    cdef int i, info, m = H.rows, size = 3 * m
    cdef char job = b"V" if Rh.columns else b"N"
    cdef double* work = empty(&s, 2, size).data
    if H.part_count == 2:
        zheev(&job, b"L", &m, <double complex*>H.data, &m, values, <double complex*>work,
              &size, work + 2 * size, &info)
        return info == 0
    cdef double scale = TINY * TINY  # Scaling avoids underflow in the squares of entries.
    for i in range(m * m):
        scale = max(scale, fabs(H.data[i]))
    cdef Matrix T = axpby(empty(&s, m, m), 0.5 / scale, H, 0.5 / scale, adjoint(H))
    shift_diagonal(copy_scaled(H, 0, H), 1)
    tridiagonalize(s, T, values, work, Rh)
    if not diagonalize_tridiagonal(values, work, Rh):
        return False
    sort_eigenpairs(values, Rh)
    for i in range(m):
        values[i] *= scale
    return True


cdef void tridiagonalize(
    Scratch s, Matrix T, double* diagonal, double* couplings, Matrix Rh
) noexcept nogil:
    """Reduce T by Householder reflections I − uᵀ u, and apply those to the rows of Rh."""
    cdef int k, size, m = T.rows
    cdef Matrix u, w, uwu, trailing, vectors
    cdef Matrix buffer = empty(&s, 3, m), projections = empty(&s, 1, Rh.columns)
    cdef double norm
    cdef double* row
    for k in range(m):
        diagonal[k], size = get_entry(T, k, k)[0], m - k - 1
        if size == 0:
            break
        row = get_entry(T, k, k + 1)
        couplings[k] = row[0]
        norm = frobenius_norm(make_view(row + 1, 1, size - 1, 1))
        if norm <= NEGLIGIBLE_COUPLING:
            continue
        norm = copysign(sqrt(norm * norm + row[0] * row[0]), row[0])
        couplings[k] = -norm
        row[0] += norm
        uwu = make_view(buffer.data, 3, size, 1)  # The rows u, w and u.
        u, w = get_block(uwu, 0, 0, 1, size), get_block(uwu, 1, 0, 1, size)
        copy_scaled(u, 1 / sqrt(norm * row[0]), make_view(row, 1, size, 1))
        copy_scaled(get_block(uwu, 2, 0, 1, size), 1, u)
        trailing = get_block(T, k + 1, k + 1, size, size)
        gemm(w, 0, 1, u, trailing)
        axpby(w, 1, w, -inner(w, u) / 2, u)
        gemm(trailing, 1, -1, adjoint(get_block(uwu, 0, 0, 2, size)),
             get_block(uwu, 1, 0, 2, size))
        vectors = get_block(Rh, k + 1, 0, size, Rh.columns)
        gemm(projections, 0, 1, u, vectors)
        gemm(vectors, 1, -1, adjoint(u), projections)


cdef bint diagonalize_tridiagonal(
    double* diagonal, double* couplings, Matrix Rh
) noexcept nogil:
    """Take implicit QR steps with Wilkinson's shift, and rotate the rows of Rh along."""
    cdef int k, first, last = Rh.rows - 1
    cdef double gap, square, shift, x, bulge, radius, c, s, change
    for _ in range(MAX_QR_STEPS_PER_ROW * Rh.rows):
        while last > 0 and is_decoupled(diagonal, couplings, last):
            last -= 1
        if last == 0:
            return True
        first = last - 1
        while first > 0 and not is_decoupled(diagonal, couplings, first):
            first -= 1
        gap = (diagonal[last - 1] - diagonal[last]) / 2
        square = couplings[last - 1] * couplings[last - 1]
        shift = diagonal[last] - square / (gap + copysign(sqrt(gap * gap + square), gap))
        x, bulge = diagonal[first] - shift, couplings[first]
        for k in range(first, last):
            radius = sqrt(x * x + bulge * bulge)
            c, s = x / radius, bulge / radius
            if k > first:
                couplings[k - 1] = radius
            change = s * (diagonal[k + 1] - diagonal[k]) + 2 * c * couplings[k]
            diagonal[k] += s * change
            diagonal[k + 1] -= s * change
            x = couplings[k] = c * change - couplings[k]
            if k + 1 < last:
                bulge = s * couplings[k + 1]
                couplings[k + 1] *= c
            rotate_rows(Rh, k, k + 1, c, s)
    return False


cdef inline bint is_decoupled(double* diagonal, double* couplings, int k) noexcept nogil:
    """Return whether the entry that couples the rows k − 1 and k is rounding error."""
    cdef double rounding_error = (fabs(diagonal[k - 1]) + fabs(diagonal[k])) * EPS / 2
    return fabs(couplings[k - 1]) <= max(rounding_error, NEGLIGIBLE_COUPLING)


cdef inline void rotate_rows(Matrix A, int i, int k, double c, double s) noexcept nogil:
    cdef double* x = get_entry(A, i, 0)
    cdef double* y = get_entry(A, k, 0)
    for j in range(A.columns):
        x[j], y[j] = c * x[j] + s * y[j], c * y[j] - s * x[j]


cdef void sort_eigenpairs(double* values, Matrix Rh) noexcept nogil:
    cdef int i, k, least
    for i in range(Rh.rows):
        least = i
        for k in range(i + 1, Rh.rows):
            if values[k] < values[least]:
                least = k
        if least != i:
            values[i], values[least] = values[least], values[i]
            rotate_rows(Rh, i, least, 0, 1)
