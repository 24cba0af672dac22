# Small matrices and their factorizations. The compiled counterpart of matrices.py.
# A complex entry is a pair of doubles, so most code in other files serves both dtypes.

from libc.math cimport sqrt
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport (
    dgesv,
    dgesvd,
    dgetf2,
    dpotf2,
    dtrti2,
    zgesv,
    zgesvd,
    zpotf2,
    ztrti2,
)

from stiefel_canonical._core import matrices

cdef extern from "Python.h":
    void Py_FatalError(const char* message) noexcept nogil

cdef double EPS = matrices.EPS, TINY = matrices.TINY


cdef struct Matrix:  # A view in C order, with part_count doubles per entry: 2 if complex.
    double* data
    int rows, columns, stride, part_count
    bint is_adjoint


# A stack allocator. A function that takes it by value frees its allocations on return.
cdef struct Scratch:
    double* cursor
    double* end
    int part_count


cdef inline Matrix empty(Scratch* s, int rows, int columns) noexcept nogil:
    s.cursor += rows * columns * s.part_count
    if s.cursor > s.end:  # Unreachable for any input, but guards against code changes.
        Py_FatalError("stiefel_canonical ran out of scratch memory. Please report this.")
    return make_view(s.cursor - rows * columns * s.part_count, rows, columns, s.part_count)


cdef inline Matrix zeros(Scratch* s, int rows, int columns) noexcept nogil:
    cdef Matrix A = empty(s, rows, columns)
    memset(A.data, 0, rows * columns * s.part_count * sizeof(double))
    return A


cdef inline Matrix make_view(
    double* data, int rows, int columns, int part_count
) noexcept nogil:
    return Matrix(data, rows, columns, columns, part_count, False)


cdef inline double* get_entry(Matrix A, int i, int j) noexcept nogil:
    return A.data + (i * A.stride + j) * A.part_count


cdef inline Matrix get_block(Matrix A, int i, int j, int rows, int columns) noexcept nogil:
    return Matrix(get_entry(A, i, j), rows, columns, A.stride, A.part_count, False)


cdef inline Matrix adjoint(Matrix A) noexcept nogil:
    return Matrix(A.data, A.columns, A.rows, A.stride, A.part_count, True)


cdef inline Matrix axpby(Matrix C, double a, Matrix A, double b, Matrix B) noexcept nogil:
    """C ← a A + b B. Only B may be an adjoint view, and then it must not alias C."""
    cdef int i, j, rows = C.rows, width = C.columns * C.part_count
    cdef double* target
    if B.is_adjoint:
        for i in range(rows):
            for j in range(C.columns):
                target = get_entry(C, i, j)
                target[0] = a * get_entry(A, i, j)[0] + b * get_entry(B, j, i)[0]
                if C.part_count == 2:
                    target[1] = a * get_entry(A, i, j)[1] - b * get_entry(B, j, i)[1]
        return C
    if A.stride == B.stride == C.stride == C.columns:
        rows, width = 1, rows * width
    for i in range(rows):
        for j in range(width):
            get_entry(C, i, 0)[j] = a * get_entry(A, i, 0)[j] + b * get_entry(B, i, 0)[j]
    return C


cdef inline Matrix copy_scaled(Matrix C, double a, Matrix A) noexcept nogil:
    return axpby(C, a, A, 0, A)


cdef inline Matrix copy_adjoint(Matrix C, Matrix A) noexcept nogil:
    """C ← A, for an adjoint view A."""
    cdef int i, j
    for i in range(C.rows):
        for j in range(C.columns):
            get_entry(C, i, j)[0] = get_entry(A, j, i)[0]
            if C.part_count == 2:
                get_entry(C, i, j)[1] = -get_entry(A, j, i)[1]
    return C


cdef inline void multiply_entrywise(Matrix C, double* weights, Matrix A) noexcept nogil:
    """C ← weights ∘ A, for real weights. C, weights and A must be contiguous."""
    cdef int i
    if A.part_count == 1:
        for i in range(A.rows * A.columns):
            C.data[i] = weights[i] * A.data[i]
    else:
        for i in range(2 * A.rows * A.columns):
            C.data[i] = weights[i // 2] * A.data[i]


cdef inline Matrix shift_diagonal(Matrix A, double amount) noexcept nogil:
    """A ← A + amount I."""
    for i in range(A.rows):
        get_entry(A, i, i)[0] += amount
    return A


cdef inline double inner(Matrix A, Matrix B) noexcept nogil:
    cdef double total = 0
    for i in range(A.rows):
        for j in range(A.columns * A.part_count):
            total += get_entry(A, i, 0)[j] * get_entry(B, i, 0)[j]
    return total


cdef inline double trace(Matrix H) noexcept nogil:
    """Return the real part of the trace."""
    cdef double total = 0
    for i in range(H.rows):
        total += get_entry(H, i, i)[0]
    return total


cdef inline double frobenius_norm(Matrix A) noexcept nogil:
    return sqrt(inner(A, A))


cdef bint svd(
    Scratch s, Matrix M, Matrix D, double* values, Matrix Rh
) noexcept nogil:
    """Factorize a square M = D diag(values) Rᴴ, with descending values. Overwrites M.

    D.data and Rh.data may both be NULL. LAPACK is column-major, so D and Rh are swapped.
    """
    cdef int info, p = M.rows, size = 5 * p
    cdef char job = b"N" if D.data == NULL else b"A"
    cdef double* work = empty(&s, 2, size).data
    if M.part_count == 1:
        dgesvd(&job, &job, &p, &p, M.data, &M.stride, values, Rh.data, &p, D.data, &p,
               work, &size, &info)
    else:
        zgesvd(&job, &job, &p, &p, <double complex*>M.data, &M.stride, values,
               <double complex*>Rh.data, &p, <double complex*>D.data, &p,
               <double complex*>work, &size, work + 2 * size, &info)
    return info == 0


cdef void build_from_spectrum(
    Scratch s, Matrix result, Matrix Rh, double* values, bint inverse
) noexcept nogil:
    """Set result to R diag(values) Rᴴ, or to its inverse if inverse is true."""
    cdef Matrix weighted = empty(&s, Rh.rows, Rh.columns)
    for i in range(Rh.rows):
        copy_scaled(get_block(weighted, i, 0, 1, Rh.columns),
                    1 / values[i] if inverse else values[i],
                    get_block(Rh, i, 0, 1, Rh.columns))
    gemm(result, 0, 1, adjoint(Rh), weighted)


cdef bint is_positive_definite(Matrix H) noexcept nogil:
    """Return whether H = Rᴴ R is positive definite. R replaces its upper triangle."""
    cdef int info
    if H.part_count == 1:
        dpotf2(b"L", &H.rows, H.data, &H.stride, &info)
    else:
        zpotf2(b"L", &H.rows, <double complex*>H.data, &H.stride, &info)
    return info == 0


cdef bint invert_cholesky_factor(Matrix H) noexcept nogil:
    """Overwrite H = Rᴴ R with the upper triangular R⁻¹. Return False if that fails."""
    cdef int i, info, p = H.rows
    if not is_positive_definite(H):
        return False
    if H.part_count == 1:
        dtrti2(b"L", b"N", &p, H.data, &H.stride, &info)
    else:
        ztrti2(b"L", b"N", &p, <double complex*>H.data, &H.stride, &info)
    for i in range(p):
        memset(get_entry(H, i, 0), 0, i * H.part_count * sizeof(double))
    return True


cdef void solve_right(Scratch s, Matrix B, Matrix A) noexcept nogil:
    """B ← B A⁻¹, for square matrices and a nonsingular A, which is overwritten."""
    cdef int info
    cdef int* pivots = <int*>empty(&s, 1, A.rows).data
    if A.part_count == 1:
        dgesv(&A.rows, &A.rows, A.data, &A.stride, pivots, B.data, &B.stride, &info)
    else:
        zgesv(&A.rows, &A.rows, <double complex*>A.data, &A.stride, pivots,
              <double complex*>B.data, &B.stride, &info)


cdef bint is_improper(Scratch s, Matrix M) noexcept nogil:
    """Return whether M is real with a negative determinant."""
    cdef int i, info, is_negative = 0, p = M.rows
    cdef Matrix LU = shift_diagonal(copy_scaled(empty(&s, p, p), 1, M), -1)
    cdef int* pivots = <int*>empty(&s, 1, p).data
    if M.part_count == 2 or inner(LU, LU) <= 1:  # A negative eigenvalue needs ‖M − I‖ > 1.
        return False
    dgetf2(&p, &p, shift_diagonal(LU, 1).data, &p, pivots, &info)
    for i in range(p):
        is_negative ^= (get_entry(LU, i, i)[0] < 0) ^ (pivots[i] != i + 1)
    return is_negative
