/* The product of small real matrices, in tiles that stay in registers.

GCC and Clang compile it for vectors of 2 doubles, and on x86-64 a second time for AVX2, which
is selected at run time. Other compilers get plain C, which -DSTIEFEL_PLAIN_C also selects. */

#include <stddef.h>

/* C = beta D + alpha A B, in C order. A has two strides, so its transpose needs no copy. D has
   the stride of C, may be C, and is not read if beta is 0. */
typedef struct {
    double *C, *D, *A, *B;
    double beta, alpha;
    ptrdiff_t rows, columns, depth, c_stride, a_row_stride, a_column_stride, b_stride;
} Product;

#if defined(__GNUC__)
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#elif defined(_MSC_VER)
#define ALWAYS_INLINE static __forceinline
#else
#define ALWAYS_INLINE static inline
#endif

#if defined(__GNUC__) && !defined(STIEFEL_PLAIN_C)
/* Like the entries that they alias, these need only the alignment of a double. */
typedef double Vector4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Vector2 __attribute__((vector_size(16), aligned(8), may_alias));
#else
typedef double Vector4, Vector2;
#endif

/* The sums stay in registers only if their loops unroll. GCC needs this hint, and Clang is
   twice as slow with it. */
#if defined(__GNUC__) && !defined(__clang__)
#define UNROLL _Pragma("GCC unroll 4")
#else
#define UNROLL
#endif

#define LANE_COUNT(Vector) (int)(sizeof(Vector) / sizeof(double))

/* Run statement for each row i, and each vector j that covers the columns start to end. */
#define FOR_EACH_VECTOR(Vector, start, end, statement)                                     \
    UNROLL for (int i = 0; i < height; i++)                                                \
        UNROLL for (int j = 0; j < (end - start) / LANE_COUNT(Vector); j++) statement

#define ACCUMULATE(Vector, sums, start, end)                                               \
    FOR_EACH_VECTOR(Vector, start, end,                                                    \
        sums[i][j] += A[i * p.a_row_stride] * ((Vector *)(B + start))[j])

#define STORE(Vector, sums, start, end)                                                    \
    FOR_EACH_VECTOR(Vector, start, end,                                                    \
        ((Vector *)(C + i * p.c_stride + start))[j] = p.beta == 0                          \
            ? p.alpha * sums[i][j]                                                         \
            : p.alpha * sums[i][j] + p.beta * ((Vector *)(D + i * p.c_stride + start))[j])

/* Compute height × width entries from the given row on. The last three arguments are literals.
   Each row is covered by vectors of 4, then of 2, then by one double. */
ALWAYS_INLINE void multiply_tile(Product p, ptrdiff_t row, int height, int width, int is_wide) {
    const int end4 = is_wide ? width / 4 * 4 : 0, end2 = width / 2 * 2;
    double *C = p.C + row * p.c_stride, *D = p.D + row * p.c_stride;
    Vector4 sums4[4][3] = {0};
    Vector2 sums2[4][4] = {0};
    double sums1[4][1] = {0};
    for (ptrdiff_t k = 0; k < p.depth; k++) {
        double *A = p.A + row * p.a_row_stride + k * p.a_column_stride;
        double *B = p.B + k * p.b_stride;
        ACCUMULATE(Vector4, sums4, 0, end4);
        ACCUMULATE(Vector2, sums2, end4, end2);
        ACCUMULATE(double, sums1, end2, width);
    }
    STORE(Vector4, sums4, 0, end4);
    STORE(Vector2, sums2, end4, end2);
    STORE(double, sums1, end2, width);
}

/* Compute a panel, which is a product with width columns. */
ALWAYS_INLINE void multiply_panel(Product p, int width, int is_wide) {
    ptrdiff_t row = 0;
    for (; row + 4 <= p.rows; row += 4) multiply_tile(p, row, 4, width, is_wide);
    switch (p.rows - row) {
        case 3: multiply_tile(p, row, 3, width, is_wide); break;
        case 2: multiply_tile(p, row, 2, width, is_wide); break;
        case 1: multiply_tile(p, row, 1, width, is_wide); break;
    }
}

/* One function for each width from 1 on. The widest tile fits the 16 registers of x86-64. */
typedef struct {
    ptrdiff_t max_width;
    void (*panels[12])(const Product *);
} Kernel;

#define NAME_PANEL(prefix, width) prefix##width,
#define UP_TO_4(F, prefix) F(prefix, 1) F(prefix, 2) F(prefix, 3) F(prefix, 4)
#define UP_TO_12(F, prefix)                                                                \
    UP_TO_4(F, prefix) F(prefix, 5) F(prefix, 6) F(prefix, 7) F(prefix, 8)                 \
    F(prefix, 9) F(prefix, 10) F(prefix, 11) F(prefix, 12)

#define DEFINE_PORTABLE_PANEL(prefix, width)                                               \
    static void prefix##width(const Product *p) { multiply_panel(*p, width, 0); }
UP_TO_4(DEFINE_PORTABLE_PANEL, multiply_portable_)
static const Kernel PORTABLE_KERNEL = {4, {UP_TO_4(NAME_PANEL, multiply_portable_)}};

#if defined(__GNUC__) && defined(__x86_64__) && !defined(STIEFEL_PLAIN_C)
#define DEFINE_AVX2_PANEL(prefix, width)                                                   \
    __attribute__((target("avx2,fma")))                                                    \
    static void prefix##width(const Product *p) { multiply_panel(*p, width, 1); }
UP_TO_12(DEFINE_AVX2_PANEL, multiply_avx2_)
static const Kernel AVX2_KERNEL = {12, {UP_TO_12(NAME_PANEL, multiply_avx2_)}};

/* Return the number of doubles in the processor's widest vector, or 2 without AVX2 and FMA. */
static int get_vector_size(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
    return __builtin_cpu_supports("avx512f") ? 8 : 4;
}
#else
#define AVX2_KERNEL PORTABLE_KERNEL
static int get_vector_size(void) { return 2; }
#endif

/* Long sums are split, which limits their rounding error and keeps A and B in the cache. */
enum { MAX_PANEL_DEPTH = 128 };

static void multiply_in_panels(const Kernel *kernel, const Product *p) {
    for (ptrdiff_t k = 0; k == 0 || k < p->depth; k += MAX_PANEL_DEPTH) {
        for (ptrdiff_t j = 0; j < p->columns; j += kernel->max_width) {
            ptrdiff_t width = p->columns - j, depth = p->depth - k;
            Product panel = *p;
            panel.depth = depth < MAX_PANEL_DEPTH ? depth : MAX_PANEL_DEPTH;
            panel.A += k * p->a_column_stride;
            panel.B += k * p->b_stride + j;
            panel.C += j;
            panel.D = k == 0 ? p->D + j : panel.C;
            panel.beta = k == 0 ? p->beta : 1;
            kernel->panels[(width < kernel->max_width ? width : kernel->max_width) - 1](&panel);
        }
    }
}

ALWAYS_INLINE void run_kernel(const Kernel *kernel, const Product *p) {
    if (0 < p->columns && p->columns <= kernel->max_width && p->depth <= MAX_PANEL_DEPTH)
        kernel->panels[p->columns - 1](p);
    else
        multiply_in_panels(kernel, p);
}
