# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: freethreading_compatible=True
"""The metric, logarithm, exponential, transport and QR retraction of small frames.

The notation is that of ``iteration.py``. Every function writes one scalar per item of its
stacks to its first argument, and returns the number of NaNs among those. NaN requests the
NumPy fallback: for an unsupported dtype or shape, borderline input, angles near π,
geodesics of equal length, and stationary points that are not clearly a minimum. For a
single item, the first argument may be None.

This file converts the Python arguments. The included files implement the algorithms.
"""

cimport cython
from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS,
    PyBUF_FORMAT,
    PyBUF_WRITABLE,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from libc.math cimport NAN, isnan
from libc.stdlib cimport free, malloc
from libc.string cimport strcmp

import numpy as np

include "matrices.pxi"
include "product.pxi"
include "eigensolver.pxi"
include "rotations.pxi"
include "initial_completion.pxi"
include "steps.pxi"
include "iteration.pxi"
include "transport.pxi"
include "frames.pxi"
include "grassmann.pxi"
include "metric.pxi"

cdef enum:
    # The number of n × p scratch matrices: a chord and two reorthonormalized frames.
    SCRATCH_FRAME_COUNT = 3
    # The rest of a stack falls back once fallbacks outnumber successes by this count.
    MAX_EXCESS_FALLBACKS = 8
    # Above the first p, SciPy's BLAS starts threads, which compete with those of NumPy's.
    # The kernel starts none, and above the second p it is little faster than NumPy.
    MAX_BLAS_COLUMNS = 32
    MAX_KERNEL_COLUMNS = 64

cdef char NATIVE_ORDER = ord(np.dtype(float).str[0])
#: The scratch capacity, in 2p × 2p matrices. The iterates and secants need up to 35, the
#: series of a logarithm 30, and the coordinates under 15. A test runs with 20% less.
SCRATCH_MATRIX_COUNT = 100
#: The length of each row of the residuals argument of solve_geodesics.
MAX_RESIDUAL_COUNT = MAX_ITERATIONS

# The arguments are the allocator, a frame, two input matrices and the output buffer.
ctypedef double (*Operation)(Scratch, Matrix, Matrix, Matrix, Matrix) noexcept nogil


cdef double* allocate_doubles(Py_ssize_t count) except NULL:
    cdef double* memory = <double*>malloc(max(count, 1) * sizeof(double))
    if memory == NULL:
        raise MemoryError
    return memory


@cython.final
@cython.freelist(4)
cdef class Stack:
    """A view of a C-contiguous array as a stack of matrices of doubles."""

    cdef Py_buffer buffer
    cdef Matrix first
    cdef Py_ssize_t count, size
    cdef double* allocation  # The entries if they are not those of buffer, or NULL.

    def __dealloc__(self):
        PyBuffer_Release(&self.buffer)
        free(self.allocation)

    cdef int convert_from_single(self) except -1:
        cdef Py_ssize_t i, length = self.count * self.size
        self.allocation = allocate_doubles(length)
        for i in range(length):
            self.allocation[i] = (<float*>self.buffer.buf)[i]
        self.first.data = self.allocation
        return 0

    cdef inline Matrix get_item(self, Py_ssize_t i) noexcept nogil:
        """Return matrix i. A stack of one matrix is broadcast to every index."""
        cdef Matrix A = self.first
        A.data += i * self.size * (self.count > 1)
        return A

    cdef inline bint has_shape(
        self, Matrix like, Py_ssize_t count, bint can_broadcast
    ) noexcept:
        """Return whether this contains count matrices with the shape and dtype of like."""
        cdef Matrix A = self.first
        if A.rows != like.rows or A.columns != like.columns:
            return False
        if A.part_count == 0 or A.part_count != like.part_count:
            return False
        return self.count == count or self.count == 1 and can_broadcast


cdef Stack as_stack(array, bint is_output, bint is_scalar=False):
    """Return a view of array. For an unsupported dtype or size, has_shape is False."""
    cdef Stack stack = Stack.__new__(Stack)
    cdef Py_buffer* buffer = &stack.buffer
    cdef int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | PyBUF_WRITABLE * is_output
    try:
        PyObject_GetBuffer(array, buffer, flags)
    except ValueError:  # Not in C order.
        if is_output:
            raise
        PyObject_GetBuffer(array.copy(), buffer, flags)
    # Arrays from HDF5 files have an explicit byte order, even if it is the native one.
    cdef char* type_code = buffer.format + (buffer.format[0] == NATIVE_ORDER)
    cdef int part_count = 1 + (type_code[0] == b"Z")
    type_code += part_count - 1
    cdef bint is_single = strcmp(type_code, "f") == 0 and not is_output
    cdef bint is_supported = is_single or strcmp(type_code, "d") == 0
    cdef Py_ssize_t rows = is_scalar, columns = is_scalar
    if buffer.ndim > 1 and not is_scalar:
        rows, columns = buffer.shape[buffer.ndim - 2], buffer.shape[buffer.ndim - 1]
    if is_supported and 1 <= rows * columns <= 2**24 and columns <= 2**9:
        stack.first = make_view(<double*>buffer.buf, rows, columns, part_count)
        stack.size = rows * columns * part_count
        stack.count = buffer.len // (rows * columns * buffer.itemsize)
        if is_single:
            stack.convert_from_single()
    return stack


cdef Stack as_scalar_stack(array):
    """Return a view of the scalar output. None stands for one scalar that is discarded."""
    cdef Stack stack
    if array is None:
        stack = Stack.__new__(Stack)
        stack.count, stack.allocation = 1, allocate_doubles(1)
        stack.first = make_view(stack.allocation, 1, 1, 1)
        return stack
    stack = as_stack(array, True, True)
    if stack.first.part_count != 1:
        raise TypeError(f"The scalar output must have dtype float64, got {array.dtype}.")
    return stack


cdef Scratch allocate_scratch(Py_ssize_t n, Py_ssize_t p, int part_count) except *:
    cdef Py_ssize_t matrix_count = SCRATCH_MATRIX_COUNT
    cdef Py_ssize_t entry_count = SCRATCH_FRAME_COUNT * n * p + matrix_count * 4 * p * p
    cdef Py_ssize_t size = entry_count * part_count
    cdef double* memory = allocate_doubles(size)
    return Scratch(memory, memory + size, part_count)


cdef inline bint should_continue_batch(
    Py_ssize_t attempt_count, Py_ssize_t fallback_count
) noexcept nogil:
    return 2 * fallback_count - attempt_count < MAX_EXCESS_FALLBACKS


cdef Py_ssize_t mark_all_for_fallback(Stack scalars) noexcept:
    for i in range(scalars.count):
        scalars.first.data[i] = NAN
    return scalars.count


cdef Py_ssize_t map_frames(Operation operation, values, U, X, Y, results) except -1:
    """Apply operation to each item. Y and results may be None. Count the fallbacks."""
    cdef Stack scalars = as_scalar_stack(values)
    cdef Stack points = as_stack(U, False)
    cdef Stack X_stack = as_stack(X, False)
    cdef Stack Y_stack = X_stack if Y is None or Y is X else as_stack(Y, False)
    cdef bint has_results = results is not None
    cdef Stack outputs = as_stack(results, True) if has_results else points
    cdef Matrix like = points.first
    cdef Matrix result = make_view(NULL, 0, 0, 1)
    cdef Py_ssize_t i, fallback_count = 0
    if not (
        like.columns <= like.rows
        and points.has_shape(like, scalars.count, True)
        and X_stack.has_shape(like, scalars.count, True)
        and Y_stack.has_shape(like, scalars.count, True)
        and outputs.has_shape(like, scalars.count, not has_results)
    ):
        return mark_all_for_fallback(scalars)
    cdef double* scalar_data = scalars.first.data
    cdef Scratch s = allocate_scratch(like.rows, like.columns, like.part_count)
    with nogil:
        for i in range(scalars.count):
            scalar_data[i] = NAN
            if should_continue_batch(i, fallback_count):
                result = outputs.get_item(i) if has_results else result
                scalar_data[i] = operation(
                    s, points.get_item(i), X_stack.get_item(i), Y_stack.get_item(i), result
                )
            fallback_count += isnan(scalar_data[i]) != 0
    free(s.cursor)
    return fallback_count


def logarithm(distances, U, W, vectors=None):
    """Write dist(U, W) to distances, and log(U, W) to vectors unless it is None."""
    return map_frames(compute_log, distances, U, W, None, vectors)


def subspace_logarithm(distances, U, W, vectors=None):
    """Write the Grassmann distances of U and W, and their logarithms to any vectors."""
    return map_frames(compute_subspace_log, distances, U, W, None, vectors)


def exponential(lengths, U, X, points not None):
    """Write bounds on ‖X‖₂ to lengths, and exp(U, X) to points."""
    return map_frames(compute_exp, lengths, U, X, None, points)


def qr_retraction(spreads, U, X, points not None):
    """Write the Q factors of U + X to points, and their Cholesky spreads to spreads."""
    return map_frames(compute_qr_retraction, spreads, U, X, None, points)


def transport(lengths, U, D, X, vectors not None):
    """Write bounds on ‖D‖₂ to lengths, and the transport of X along D to vectors."""
    return map_frames(compute_transport, lengths, U, D, X, vectors)


def inner_product(values, U, X, Y):
    """Write the canonical inner products of X and Y at U to values."""
    return map_frames(compute_inner_product, values, U, X, Y, None)


def projection(zeros, U, Z, vectors not None):
    """Write 0 to zeros, and the tangent part of Z at U to vectors."""
    return map_frames(compute_projection, zeros, U, Z, None, vectors)


def get_max_columns(bint is_complex):
    """Return the largest p for which solve_geodesics is faster than the NumPy code."""
    cdef Py_ssize_t m = 2 * MAX_KERNEL_COLUMNS
    if is_kernel_faster(m * m * m, 1 + is_complex):
        return MAX_KERNEL_COLUMNS
    return MAX_BLAS_COLUMNS


def solve_geodesics(angles, V, L, residuals, int p):
    """Complete the first p columns of each V, so that L = log V generates a geodesic.

    residuals has shape (count, 1, MAX_RESIDUAL_COUNT), and its unused entries are not
    written. angles receives a bound on the rotation angles of each V.
    """
    cdef Stack scalars = as_scalar_stack(angles)
    cdef Stack histories = as_stack(residuals, True)
    cdef Stack rotations = as_stack(V, True), generators = as_stack(L, True)
    cdef int m = rotations.first.rows, part_count = rotations.first.part_count
    cdef Py_ssize_t i, fallback_count = 0
    if not (
        1 <= p <= m <= 2 * p
        and rotations.has_shape(make_view(NULL, m, m, part_count), scalars.count, False)
        and generators.has_shape(rotations.first, scalars.count, False)
        and histories.has_shape(make_view(NULL, 1, MAX_ITERATIONS, 1), scalars.count, False)
    ):
        return mark_all_for_fallback(scalars)
    cdef double* scalar_data = scalars.first.data
    cdef Scratch s = allocate_scratch(0, p, part_count)
    with nogil:
        for i in range(scalars.count):
            scalar_data[i] = NAN
            if should_continue_batch(i, fallback_count):
                scalar_data[i] = find_shortest_geodesic(
                    s, rotations.get_item(i), generators.get_item(i), p,
                    histories.get_item(i).data
                )
            fallback_count += isnan(scalar_data[i]) != 0
    free(s.cursor)
    return fallback_count
