# Completions of [M; N] to a rotation V. The compiled counterpart of initial_completion.py.

from libc.math cimport fabs, fmax, fmin, sqrt

from stiefel_canonical._core import initial_completion

cdef enum:
    # Each step squares the orthonormality defect, which is initially below 1e-3.
    MAX_NEWTON_SCHULZ_STEPS = 4

cdef double MAX_REFINEMENT_COSINE = initial_completion.MAX_REFINEMENT_COSINE
cdef double SECOND_TERM_WEIGHT = initial_completion.SECOND_TERM_WEIGHT
# The completion divides by the cosines, so below this one it is reorthonormalized.
cdef double MIN_ACCURATE_COSINE = 1 / 3.0
# Below this cosine, rounding error would determine the completion.
cdef double MIN_COSINE = 1e-6
# One Newton-Schulz step reduces a defect below this value to rounding error.
cdef double FINAL_STEP_DEFECT = 1e-8


cdef bint build_procrustes_completion(Scratch s, Matrix V, int p) noexcept nogil:
    """Complete the first p columns of V: Y = (I − N Nᴴ)^½, and X = −M Nᴴ Y⁻¹."""
    cdef int q = V.rows - p
    cdef Matrix M = get_block(V, 0, 0, p, p), N = get_block(V, p, 0, q, p)
    if q == 0:
        return not is_improper(s, M)
    cdef Matrix Rh = matmul(&s, N, adjoint(N)), secants = empty(&s, q, q)
    cdef double* cosines = empty(&s, 1, q).data
    cdef double min_cosine = 1, max_cosine = 0
    if is_diagonal(Rh):
        for i in range(q):
            cosines[i] = get_entry(Rh, i, i)[0]
        shift_diagonal(copy_scaled(Rh, 0, Rh), 1)
    elif not eigh(s, Rh, cosines):
        return False
    for i in range(q):
        cosines[i] = sqrt(fmax(1 - cosines[i], 0))
        min_cosine, max_cosine = fmin(min_cosine, cosines[i]), fmax(max_cosine, cosines[i])
    if min_cosine < MIN_COSINE:
        return False
    build_from_spectrum(s, get_block(V, p, p, q, q), Rh, cosines, False)
    build_from_spectrum(s, secants, Rh, cosines, True)
    gemm(get_block(V, 0, p, p, q), 0, -1, matmul(&s, M, adjoint(N)), secants)
    cdef bint is_nearly_orthogonal = q == p and max_cosine < MAX_REFINEMENT_COSINE
    if is_nearly_orthogonal and not refine_completion(s, V, p):
        return False
    if min_cosine < MIN_ACCURATE_COSINE and not reorthonormalize_completion(s, V, p):
        return False
    if is_improper(s, V if is_nearly_orthogonal else M):
        return reflect_completion(s, V, p)
    return True


cdef bint is_diagonal(Matrix A) noexcept nogil:
    cdef int i, j
    for i in range(A.rows):
        for j in range(i * A.part_count):
            if not fabs(get_entry(A, i, 0)[j]) <= 2 * EPS:
                return False
    return True


cdef bint refine_completion(Scratch s, Matrix V, int p) noexcept nogil:
    """Multiply the last p columns of V by polar(Y − SECOND_TERM_WEIGHT N X)ᴴ."""
    cdef Matrix completion = get_block(V, 0, p, 2 * p, p)
    cdef Matrix G = copy_scaled(empty(&s, p, p), 1, get_block(V, p, p, p, p))
    cdef Matrix inverse_sqrt = empty(&s, p, p)
    gemm(G, 1, -SECOND_TERM_WEIGHT, get_block(V, p, 0, p, p), get_block(V, 0, p, p, p))
    cdef Matrix Rh = matmul(&s, adjoint(G), G)
    cdef double* values = empty(&s, 1, p).data
    if not (eigh(s, Rh, values) and values[0] > MIN_COSINE**2):
        return False
    for i in range(p):
        values[i] = sqrt(values[i])
    build_from_spectrum(s, inverse_sqrt, Rh, values, True)
    copy_scaled(completion, 1, matmul(&s, completion, matmul(&s, inverse_sqrt, adjoint(G))))
    return True


cdef bint reorthonormalize_completion(Scratch s, Matrix V, int p) noexcept nogil:
    """Orthonormalize the last columns of V to machine precision by Newton-Schulz steps."""
    cdef int m = V.rows, q = m - p
    cdef Matrix frame = get_block(V, 0, 0, m, p), completion = get_block(V, 0, p, m, q)
    cdef Matrix overlap = empty(&s, p, q), defect = empty(&s, q, q), copy = empty(&s, m, q)
    for _ in range(MAX_NEWTON_SCHULZ_STEPS):
        gemm(overlap, 0, 1, adjoint(frame), completion)
        gemm(completion, 1, -1, frame, overlap)
        gemm(defect, 0, 1, adjoint(completion), completion)
        shift_diagonal(defect, -1)
        gemm(completion, 1, -0.5, copy_scaled(copy, 1, completion), defect)
        if frobenius_norm(defect) <= FINAL_STEP_DEFECT:
            return True
    return False


cdef bint reflect_completion(Scratch s, Matrix V, int p) noexcept nogil:
    """Reflect the last columns of V along N x, where V has the eigenpair (−1, [x; y])."""
    cdef int m = V.rows, q = m - p
    cdef Matrix completion = get_block(V, 0, p, m, q)
    cdef Matrix Rh = axpby(empty(&s, m, m), 0.5, V, 0.5, adjoint(V))
    cdef double* cosines = empty(&s, 1, m).data
    if not (eigh(s, Rh, cosines) and cosines[1] > MIN_COSINE - 1):
        return False
    cdef Matrix x = adjoint(get_block(Rh, 0, 0, 1, p))
    cdef Matrix axis = matmul(&s, get_block(V, p, 0, q, p), x)
    if frobenius_norm(axis) < MIN_COSINE:
        return False
    gemm(completion, 1, -2 / inner(axis, axis), matmul(&s, completion, axis), adjoint(axis))
    return True
