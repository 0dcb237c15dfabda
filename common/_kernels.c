/* Loops that NumPy cannot fuse: a gradient, a mixing stage and a product in place, which read each row once
 * and fetch ahead while they compute, and a shuffle. The extension is optional: its callers have NumPy versions. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

typedef Py_ssize_t count;
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define AT(pointer) (*(quad *)(pointer))

enum {
    LINE = 8,         /* doubles in a cache line */
    RUN_ROWS = 256,   /* rows summed before a flush, which bounds the growth of rounding errors */
    AHEAD = 512,      /* doubles fetched ahead of a sequential read */
    MOST_GROUP = 64,
    PANEL = 120,      /* columns of a group that are rotated at a time */
};

/* Adds dots·rows to sum, and replaces dots by next·vector. Doing both in one loop keeps memory busy:
 * `next` streams in while `rows`, which came the time before, are read from the cache. */
INLINE void advance(const double *rows, const double *next, const int height, count width, const double *vector,
                    double *dots, double *sum)
{
    const count whole = width & ~(count)3, ahead = height * width > AHEAD ? height * width : AHEAD;
    quad partial[4] = {0};
    double weights[4];
    for (int i = 0; i < height; i++)
        weights[i] = dots[i];
    for (count j = 0; j < whole; j += 4) {
        const quad part = AT(vector + j);
        quad total = AT(sum + j);
        for (int i = 0; i < height; i++) {
            partial[i] += AT(next + i * width + j) * part;
            total += weights[i] * AT(rows + i * width + j);
        }
        AT(sum + j) = total;
        if (width < AHEAD) { /* short rows are one stream */
            for (int line = 0; line < height / 2; line++)
                __builtin_prefetch(next + ahead + height * j + line * LINE);
        } else if (j & 4) {
            for (int i = 0; i < height; i++)
                __builtin_prefetch(next + i * width + j + 8 * LINE);
        }
    }
    for (int i = 0; i < height; i++) {
        double dot = (partial[i][0] + partial[i][1]) + (partial[i][2] + partial[i][3]);
        for (count j = whole; j < width; j++) {
            dot += next[i * width + j] * vector[j];
            sum[j] += weights[i] * rows[i * width + j];
        }
        dots[i] = dot;
    }
}

/* out += block' (block vector), in steps of `height` rows, which must divide `rows`. */
INLINE void sweep(const double *block, count rows, const int height, count width, const double *vector, double *out,
                  double *sum)
{
    double dots[4] = {0};
    if (rows)
        advance(block, block, height, width, vector, dots, sum);
    for (count row = 0; row < rows;) {
        const count end = row + RUN_ROWS < rows ? row + RUN_ROWS : rows;
        memset(sum, 0, width * sizeof *sum);
        for (; row < end; row += height) {
            const double *here = block + row * width;
            advance(here, row + height < rows ? here + height * width : here, height, width, vector, dots, sum);
        }
        for (count j = 0; j < width; j++)
            out[j] += sum[j];
    }
}

INLINE void normal_product(const double *block, count rows, count width, const double *vector, double *out, double *sum)
{
    const count most = rows & ~(count)3;
    if (width >= AHEAD / 4 && width < AHEAD) /* measured: at these widths, two rows at a time are faster */
        sweep(block, most, 2, width, vector, out, sum);
    else
        sweep(block, most, 4, width, vector, out, sum);
    sweep(block + most * width, rows - most, 1, width, vector, out, sum);
}

/* `height` rows of matrix·panel, `quads` vectors wide, held in registers. Only `columns` of them are stored. */
INLINE void tile(const double *matrix, count size, const double *panel, double *const *rows, count at,
                 const int height, const int quads, count columns)
{
    quad sums[4][3] = {0};
    for (count k = 0; k < size; k++)
        for (int i = 0; i < height; i++)
            for (int q = 0; q < quads; q++)
                sums[i][q] += matrix[i * size + k] * AT(panel + k * PANEL + at + 4 * q);
    for (int i = 0; i < height; i++)
        for (int q = 0; q < quads; q++) {
            if (columns >= 4 * q + 4)
                AT(rows[i] + at + 4 * q) = sums[i][q];
            else
                for (int j = 0; j < 3; j++)
                    if (4 * q + j < columns)
                        rows[i][at + 4 * q + j] = sums[i][q][j];
        }
}

INLINE void strip(const double *matrix, count size, const double *panel, double *const *rows, const int height,
                  count columns, double *const *next)
{
    for (count at = 0; at < columns; at += 12) {
        for (int i = 0; i < height; i++) {
            __builtin_prefetch(next[i] + at, 1, 2);
            __builtin_prefetch(next[i] + at + LINE, 1, 2);
        }
        if (columns - at > 8)
            tile(matrix, size, panel, rows, at, height, 3, columns - at);
        else if (columns - at > 4)
            tile(matrix, size, panel, rows, at, height, 2, columns - at);
        else
            tile(matrix, size, panel, rows, at, height, 1, columns - at);
    }
}

/* data[group] = matrix·(signs·data[group]), for each run of `size` entries in `order`.
 * `shares` says which of the matrices is each group's. */
INLINE void rotate(double *data, count width, const int64_t *order, const double *signs, count rows,
                   const double *matrices, const int64_t *shares, count size)
{
    double panel[MOST_GROUP * PANEL] __attribute__((aligned(64))) = {0};
    double *here[MOST_GROUP], *next[MOST_GROUP];
    for (count first = 0; first < rows; first += size)
        for (count left = 0; left < width; left += PANEL) {
            const double *matrix = matrices + shares[first / size] * size * size;
            const int last = width - left <= PANEL;
            const count columns = last ? width - left : PANEL;
            const count following = last && first + size < rows ? first + size : first;
            for (count k = 0; k < size; k++) {
                here[k] = data + order[first + k] * width + left;
                next[k] = last ? data + order[following + k] * width : here[k] + PANEL;
                const double sign = signs[first + k];
                count j = 0;
                for (; j + 4 <= columns; j += 4)
                    AT(panel + k * PANEL + j) = sign * AT(here[k] + j);
                for (; j < columns; j++)
                    panel[k * PANEL + j] = sign * here[k][j];
            }
            /* Strips of three rows, until strips of four fit the rest. */
            count i = 0;
            for (; (size - i) % 4; i += 3)
                strip(matrix + i * size, size, panel, here + i, 3, columns, next + i);
            for (; i < size; i += 4)
                strip(matrix + i * size, size, panel, here + i, 4, columns, next + i);
        }
}

/* data = data·matrix, for up to PANEL columns and a multiple of four rows. BLAS needs a second array for this. */
INLINE void multiply(double *data, count rows, count width, const double *matrix, double *panel)
{
    double copy[4 * PANEL], *here[4], *next[4];
    for (count k = 0; k < width; k++)
        memcpy(panel + k * PANEL, matrix + k * width, width * sizeof *panel);
    for (count row = 0; row < rows; row += 4) {
        memcpy(copy, data + row * width, 4 * width * sizeof *copy);
        for (int i = 0; i < 4; i++) {
            here[i] = data + (row + i) * width;
            next[i] = row + 8 < rows ? here[i] + 8 * width : here[i];
        }
        strip(copy, width, panel, here, 4, width, next);
    }
}

/* One build serves every processor: on x86, each loop is compiled twice and chosen at run time. */
#if defined(__x86_64__)
#define WIDE __attribute__((target("avx2,fma")))
#define HAVE_WIDE (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define WIDE
#define HAVE_WIDE 0
#endif

WIDE static void wide_normal_product(const double *block, count rows, count width, const double *vector, double *out,
                                     double *sum)
{
    normal_product(block, rows, width, vector, out, sum);
}

WIDE static void wide_rotate(double *data, count width, const int64_t *order, const double *signs, count rows,
                             const double *matrices, const int64_t *shares, count size)
{
    rotate(data, width, order, signs, rows, matrices, shares, size);
}

WIDE static void wide_multiply(double *data, count rows, count width, const double *matrix, double *panel)
{
    multiply(data, rows, width, matrix, panel);
}

static PyObject *finish(int fits, Py_buffer *buffers, int number)
{
    while (number--)
        PyBuffer_Release(buffers + number);
    if (!fits)
        return PyErr_Format(PyExc_ValueError, "the arrays' sizes do not fit one another");
    Py_RETURN_NONE;
}

static PyObject *py_normal_product(PyObject *module, PyObject *arguments)
{
    Py_buffer b[4]; /* block, vector, out, scratch */
    if (!PyArg_ParseTuple(arguments, "y*y*w*w*", b, b + 1, b + 2, b + 3))
        return NULL;
    const count width = b[1].len / 8;
    const int fits = width > 0 && b[0].len % (8 * width) == 0 && b[2].len == b[1].len && b[3].len == b[1].len;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        if (HAVE_WIDE)
            wide_normal_product(b[0].buf, b[0].len / 8 / width, width, b[1].buf, b[2].buf, b[3].buf);
        else
            normal_product(b[0].buf, b[0].len / 8 / width, width, b[1].buf, b[2].buf, b[3].buf);
        Py_END_ALLOW_THREADS
    }
    return finish(fits, b, 4);
}

static PyObject *py_rotate(PyObject *module, PyObject *arguments)
{
    Py_buffer b[5]; /* data, order, signs, matrices, shares */
    count width, size;
    if (!PyArg_ParseTuple(arguments, "w*ny*y*y*y*n", b, &width, b + 1, b + 2, b + 3, b + 4, &size))
        return NULL;
    const count rows = b[1].len / 8;
    const int64_t *order = b[1].buf, *shares = b[4].buf;
    int fits = width > 0 && size >= 6 && size <= MOST_GROUP && rows % size == 0 && b[2].len == b[1].len
               && b[4].len == 8 * (rows / size);
    const count height = fits ? b[0].len / 8 / width : 0;
    for (count k = 0; fits && k < rows; k++)
        fits = order[k] >= 0 && order[k] < height;
    for (count k = 0; fits && k < rows / size; k++)
        fits = shares[k] >= 0 && shares[k] < b[3].len / (8 * size * size);
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        if (HAVE_WIDE)
            wide_rotate(b[0].buf, width, order, b[2].buf, rows, b[3].buf, shares, size);
        else
            rotate(b[0].buf, width, order, b[2].buf, rows, b[3].buf, shares, size);
        Py_END_ALLOW_THREADS
    }
    return finish(fits, b, 5);
}

static PyObject *py_multiply(PyObject *module, PyObject *arguments)
{
    Py_buffer b[3]; /* data, matrix, scratch */
    count width;
    if (!PyArg_ParseTuple(arguments, "w*ny*w*", b, &width, b + 1, b + 2))
        return NULL;
    const int fits = width > 0 && width <= PANEL && b[0].len % (32 * width) == 0 && b[1].len == 8 * width * width
                     && b[2].len >= 8 * (width * PANEL + LINE);
    if (fits) {
        double *panel = (double *)(((uintptr_t)b[2].buf + 63) & ~(uintptr_t)63);
        Py_BEGIN_ALLOW_THREADS
        if (HAVE_WIDE)
            wide_multiply(b[0].buf, b[0].len / 8 / width, width, b[1].buf, panel);
        else
            multiply(b[0].buf, b[0].len / 8 / width, width, b[1].buf, panel);
        Py_END_ALLOW_THREADS
    }
    return finish(fits, b, 3);
}

/* Fisher-Yates from random 32-bit words, made unbiased by Lemire's rejection. 0 if the words run out. */
static int shuffle(int64_t *order, count size, const uint32_t *words, const uint32_t *end)
{
    for (count i = 0; i < size; i++) {
        const uint32_t bound = i + 1;
        uint64_t scaled;
        do {
            if (words == end)
                return 0;
            scaled = (uint64_t)*words++ * bound;
        } while ((uint32_t)scaled < bound && (uint32_t)scaled < -bound % bound);
        order[i] = order[scaled >> 32];
        order[scaled >> 32] = i;
    }
    return 1;
}

static PyObject *py_shuffle(PyObject *module, PyObject *arguments)
{
    Py_buffer b[2]; /* order, words */
    if (!PyArg_ParseTuple(arguments, "w*y*", b, b + 1))
        return NULL;
    int fits = b[0].len / 8 <= INT32_MAX;
    if (fits) {
        const uint32_t *words = b[1].buf;
        Py_BEGIN_ALLOW_THREADS
        fits = shuffle(b[0].buf, b[0].len / 8, words, words + b[1].len / 4);
        Py_END_ALLOW_THREADS
    }
    return finish(fits, b, 2);
}

static PyMethodDef methods[] = {
    {"multiply", py_multiply, METH_VARARGS, "multiply(data, width, matrix, scratch)"},
    {"shuffle", py_shuffle, METH_VARARGS, "shuffle(order, words)"},
    {"normal_product", py_normal_product, METH_VARARGS, "normal_product(block, vector, out, scratch)"},
    {"rotate", py_rotate, METH_VARARGS, "rotate(data, width, order, signs, matrices, shares, size)"},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&definition); }
