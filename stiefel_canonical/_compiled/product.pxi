# Matrix products: small ones by the kernel in product.h, and the others by BLAS.

from scipy.linalg.cython_blas cimport dgemm, dsyrk, zgemm, zherk


cdef extern from "product.h" nogil:
    ctypedef struct Product:
        double* C
        double* D
        double* A
        double* B
        double beta, alpha
        Py_ssize_t rows, columns, depth, c_stride, a_row_stride, a_column_stride, b_stride

    ctypedef struct Kernel:
        pass

    const Kernel AVX2_KERNEL, PORTABLE_KERNEL
    int get_vector_size()
    void run_kernel(const Kernel* kernel, const Product* product)

cdef enum:
    # Up to this many real multiplications, each kernel is as fast as BLAS. It also avoids
    # the lock that OpenBLAS acquires in each call, which would serialize threads.
    MAX_PORTABLE_WORK = 1024
    MAX_AVX2_WORK = 1 << 22
    # The limit for the AVX2 kernel if BLAS has AVX-512, or if a factor must be copied.
    MAX_OVERHEAD_BOUND_WORK = 14000
    # The capacity, in doubles, for a copy of the right factor.
    MAX_COPY_SIZE = 1024
    # From this size on, BLAS is faster if it computes only one triangle of a Gram matrix.
    MIN_RANK_K_ROWS = 64
    MIN_RANK_K_COLUMNS = 12

cdef const Kernel* kernel
cdef Py_ssize_t max_kernel_work


def select_kernel(int max_vector_size):
    """Use vectors of at most 2, 4 or 8 doubles, and return the size. Not thread-safe."""
    global kernel, max_kernel_work
    cdef int size = min(max_vector_size, get_vector_size())
    kernel = &PORTABLE_KERNEL if size == 2 else &AVX2_KERNEL
    max_kernel_work = {
        2: MAX_PORTABLE_WORK, 4: MAX_AVX2_WORK, 8: MAX_OVERHEAD_BOUND_WORK
    }[size]
    return size


select_kernel(8)


cdef inline bint is_kernel_faster(Py_ssize_t work, int part_count) noexcept nogil:
    return part_count == 1 and work <= max_kernel_work


cdef inline Matrix multiply_add(
    Matrix C, double beta, Matrix D, double alpha, Matrix A, Matrix B
) noexcept nogil:
    """C ← beta D + alpha A B. D must have the stride of C, and is unused if beta is 0."""
    cdef Py_ssize_t work = <Py_ssize_t>C.rows * C.columns * A.columns
    if is_kernel_faster(work, C.part_count) and not B.is_adjoint:
        call_kernel(C, beta, D, alpha, A, B)
    else:
        multiply_general(C, beta, D, alpha, A, B)
    return C


cdef void multiply_general(
    Matrix C, double beta, Matrix D, double alpha, Matrix A, Matrix B
) noexcept nogil:
    """The remaining cases of multiply_add, which are separate so that it is inlined."""
    cdef Py_ssize_t size = <Py_ssize_t>B.rows * B.columns * B.part_count
    cdef Py_ssize_t work = size * C.rows * C.part_count
    cdef Py_ssize_t max_work = min(max_kernel_work, MAX_OVERHEAD_BOUND_WORK)
    # Without AVX2, BLAS is faster for complex factors of any size.
    cdef bint is_supported = C.part_count == 1 or kernel != &PORTABLE_KERNEL
    if is_supported and size <= MAX_COPY_SIZE and work <= max_work:
        call_kernel_on_copy(C, beta, D, alpha, A, B)
    elif C.rows > 0:  # For p = n the completion is empty, and BLAS rejects that size.
        if D.data != C.data:
            copy_scaled(C, 1, D)
        call_blas(C, beta, alpha, A, B)


cdef inline void call_kernel(
    Matrix C, double beta, Matrix D, double alpha, Matrix A, Matrix B
) noexcept nogil:
    """C ← beta D + alpha Re(A) B. B must not be an adjoint view."""
    cdef int part_count = C.part_count
    cdef Product product = Product(
        C.data, D.data, A.data, B.data, beta, alpha,
        rows=C.rows,
        columns=C.columns * part_count,
        depth=A.columns,
        c_stride=C.stride * part_count,
        a_row_stride=(1 if A.is_adjoint else A.stride) * part_count,
        a_column_stride=(A.stride if A.is_adjoint else 1) * part_count,
        b_stride=B.stride * part_count,
    )
    run_kernel(kernel, &product)


cdef void call_kernel_on_copy(
    Matrix C, double beta, Matrix D, double alpha, Matrix A, Matrix B
) noexcept nogil:
    """Handle an adjoint B, and complex factors as Re(A) B + Im(A) (i B)."""
    cdef int i, j
    cdef double buffer[MAX_COPY_SIZE]
    cdef double* source
    cdef double* target
    cdef Matrix copy = make_view(buffer, B.rows, B.columns, B.part_count)
    if B.is_adjoint:
        B = copy_adjoint(copy, B)
    call_kernel(C, beta, D, alpha, A, B)
    if C.part_count == 1:
        return
    for i in range(B.rows):
        for j in range(B.columns):
            source, target = get_entry(B, i, j), get_entry(copy, i, j)
            target[0], target[1] = -source[1], source[0]
    A.data += 1
    call_kernel(C, 1, C, -alpha if A.is_adjoint else alpha, A, copy)


cdef void call_blas(Matrix C, double beta, double alpha, Matrix A, Matrix B) noexcept nogil:
    """C ← beta C + alpha A B. BLAS is column-major, so it receives B before A."""
    cdef char transpose_b = b"C" if B.is_adjoint else b"N"
    cdef char transpose_a = b"C" if A.is_adjoint else b"N"
    cdef double complex complex_alpha = alpha, complex_beta = beta
    if C.part_count == 1:
        dgemm(&transpose_b, &transpose_a, &C.columns, &C.rows, &A.columns, &alpha,
              B.data, &B.stride, A.data, &A.stride, &beta, C.data, &C.stride)
    else:
        zgemm(&transpose_b, &transpose_a, &C.columns, &C.rows, &A.columns, &complex_alpha,
              <double complex*>B.data, &B.stride, <double complex*>A.data, &A.stride,
              &complex_beta, <double complex*>C.data, &C.stride)


cdef inline void gemm(
    Matrix C, double beta, double alpha, Matrix A, Matrix B
) noexcept nogil:
    """C ← beta C + alpha A B."""
    multiply_add(C, beta, C, alpha, A, B)


cdef inline Matrix matmul(Scratch* s, Matrix A, Matrix B) noexcept nogil:
    cdef Matrix C = empty(s, A.rows, B.columns)
    gemm(C, 0, 1, A, B)
    return C


cdef inline Matrix gram(Scratch* s, Matrix A) noexcept nogil:
    """Return Aᴴ A."""
    cdef int i, p = A.columns
    cdef bint is_small = A.rows < MIN_RANK_K_ROWS or p < MIN_RANK_K_COLUMNS
    if is_small or is_kernel_faster(<Py_ssize_t>A.rows * p * p, A.part_count):
        return matmul(s, adjoint(A), A)
    cdef double one = 1, zero = 0
    cdef Matrix triangle = zeros(s, p, p)
    if A.part_count == 1:
        dsyrk(b"L", b"N", &p, &A.rows, &one, A.data, &A.stride, &zero, triangle.data, &p)
    else:
        zherk(b"L", b"N", &p, &A.rows, &one, <double complex*>A.data, &A.stride, &zero,
              <double complex*>triangle.data, &p)
    for i in range(p):
        get_entry(triangle, i, i)[0] /= 2
    return axpby(empty(s, p, p), 1, triangle, 1, adjoint(triangle))
