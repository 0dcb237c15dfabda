/* Loops that NumPy cannot fuse: a gradient, a pass of `mix`, the same along a row, a small rotation and a product in
 * place. Each reads a row once, and fetches ahead while it computes. The extension is optional: its callers have NumPy
 * versions. */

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
    GROUP = 512,      /* rows in a butterfly network */
    TURNS = 3 * 64 * 4,
    BAND = 56,        /* columns of a network that are turned at a time, so that it stays in the second cache */
    STRIDE = BAND,    /* no power of two, or rows 64 apart would share their places in the cache */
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

/* Three levels of rotations on eight values of `type`, as client/encoding/transforms/butterflies.py defines them. */
#define TURN_EIGHT(type, j)                                                                  \
    do {                                                                                     \
        type v[8];                                                                           \
        for (int i = 0; i < 8; i++)                                                          \
            v[i] = *(const type *)(from[i] + (j));                                           \
        for (int i = 0; before && i < 8; i++)                                                \
            v[i] *= scales[i];                                                               \
        for (int level = 0; level < 3; level++)                                              \
            for (int i = 0, bit = 1 << level; i < 8; i++)                                    \
                if (!(i & bit)) {                                                            \
                    const type low = v[i], high = v[i | bit];                                \
                    v[i] = low + tangents[level] * high;                                     \
                    v[i | bit] = high - tangents[level] * low;                               \
                }                                                                            \
        for (int i = 0; !before && i < 8; i++)                                               \
            v[i] *= scales[i];                                                               \
        for (int i = 0; i < 8; i++)                                                          \
            *(type *)(to[i] + (j)) = v[i];                                                   \
    } while (0)

/* One block of one round, from the rows `from` to the rows `to`. The rows' signs, if any, apply before the rotations,
 * or in the transpose after them. `ahead` are `lookahead` rows to fetch meanwhile. */
INLINE void turn_block(double *const *from, double *const *to, count columns, const int in_place, const double *turns,
                       const double *signs, const int transpose, double *const *ahead, const int lookahead)
{
    const int before = !transpose;
    double tangents[3], scales[8];
    for (int level = 0; level < 3; level++)
        tangents[level] = transpose ? -turns[level] : turns[level];
    for (int i = 0; i < 8; i++)
        scales[i] = signs ? turns[3] * signs[i] : turns[3];
    if (columns < 4) {
        for (int i = 0; i < lookahead; i++)
            __builtin_prefetch(ahead[i], 1, 2);
        for (count j = 0; j < columns; j++)
            TURN_EIGHT(double, j);
        return;
    }
    count j = 0;
    for (; j + 4 <= columns; j += 4) {
        for (int i = 0; i < lookahead && !(j & 4); i++)
            __builtin_prefetch(ahead[i] + j, 1, 2);
        TURN_EIGHT(quad, j);
    }
    for (int i = 0; i < lookahead; i++)
        __builtin_prefetch(ahead[i] + columns - 1, 1, 2);
    if (j < columns) /* The work rows have room for a whole last vector. Elsewhere it overlaps the one before. */
        TURN_EIGHT(quad, in_place ? j : columns - 4);
}

/* One round of a network. The first of the three reads the matrix's `rows`, and the last writes them. Each fetches its
 * share of the `next` rows, so that memory is busy throughout. */
INLINE void turn_round(double *const *rows, double *const *next, double *work, count columns, const double *signs,
                       const double *turns, const int step, const int transpose)
{
    const int round = transpose ? 2 - step : step, gap = 1 << 3 * round, lookahead = step == 1 ? 2 : 3;
    const count stride = columns < 4 ? columns : STRIDE;
    for (int block = 0; block < 64; block++) {
        const int first = block / gap * 8 * gap + block % gap;
        double *from[8], *to[8];
        for (int i = 0; i < 8; i++) {
            double *held = work + (first + i * gap) * stride;
            from[i] = step == 0 ? rows[first + i * gap] : held;
            to[i] = step == 2 ? rows[first + i * gap] : held;
        }
        turn_block(from, to, columns, step == 1, turns + 4 * (64 * round + block), round ? NULL : signs + first,
                   transpose, next + (step == 0 ? 0 : step == 1 ? 192 : 320) + lookahead * block, lookahead);
    }
}

INLINE void turn_group(double *const *rows, double *const *next, double *work, count columns, const double *signs,
                       const double *turns, const int transpose)
{
    turn_round(rows, next, work, columns, signs, turns, 0, transpose);
    turn_round(rows, next, work, columns, signs, turns, 1, transpose);
    turn_round(rows, next, work, columns, signs, turns, 2, transpose);
}

/* Turns each group of rows in `order` by its network, in bands of about equal width. */
INLINE void butterflies(double *data, count width, const int64_t *order, const double *signs, const double *turns,
                        count groups, int transpose, double *work)
{
    const count bands = (width + BAND - 1) / BAND, narrow = width / bands, wider = width % bands;
    double *rows[GROUP], *next[GROUP];
    memset(work, 0, sizeof *work * GROUP * STRIDE);
    for (count group = 0; group < groups; group++, order += GROUP, signs += GROUP, turns += TURNS)
        for (count band = 0, left = 0; band < bands; band++) {
            const count columns = narrow + (band < wider);
            for (int k = 0; k < GROUP; k++) {
                rows[k] = data + order[k] * width + left;
                next[k] = band + 1 < bands ? rows[k] + columns : data + order[group + 1 < groups ? GROUP + k : k] * width;
            }
            if (transpose)
                turn_group(rows, next, work, columns, signs, turns, 1);
            else
                turn_group(rows, next, work, columns, signs, turns, 0);
            left += columns;
        }
}

/* Takes up to LINE rows at a time, scales their first `size` columns, and turns those by each group's network in turn.
 * Meanwhile `tile` holds the rows transposed, with a cache line for each column. */
INLINE void turn_columns(double *data, count rows, count width, count size, const double *scales, const int64_t *order,
                         const double *signs, const double *turns, count groups, double *tile)
{
    for (count row = 0; row < rows; row += LINE) {
        double *lanes[LINE]; /* past the last row they repeat it, and so write the same values to it again */
        for (int i = 0; i < LINE; i++)
            lanes[i] = data + (row + i < rows ? row + i : rows - 1) * width;
        for (count j = 0; j < size; j++)
            for (int i = 0; i < LINE; i += 4)
                AT(tile + j * LINE + i) = scales[j] * (quad){lanes[i][j], lanes[i + 1][j], lanes[i + 2][j], lanes[i + 3][j]};
        const double *ahead = lanes[LINE - 1] + width, *const end = ahead + LINE * width;
        for (count group = 0; group < groups; group++)
#pragma GCC unroll 3
            for (int round = 0; round < 3; round++)
                for (int block = 0; block < 64; block++) {
                    const int gap = 1 << 3 * round, first = block / gap * 8 * gap + block % gap;
                    double *columns[8];
                    for (int i = 0; i < 8; i++)
                        columns[i] = tile + order[group * GROUP + first + i * gap] * LINE;
                    turn_block(columns, columns, LINE, 1, turns + group * TURNS + 4 * (64 * round + block),
                               round ? NULL : signs + group * GROUP + first, 0, NULL, 0);
                    if (ahead < end)
                        __builtin_prefetch(ahead += LINE, 1, 2);
                }
        for (count j = 0; j < size; j++)
            for (int i = 0; i < LINE; i++)
                lanes[i][j] = tile[j * LINE + i];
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

WIDE static void wide_butterflies(double *data, count width, const int64_t *order, const double *signs,
                                  const double *turns, count groups, int transpose, double *work)
{
    butterflies(data, width, order, signs, turns, groups, transpose, work);
}

WIDE static void wide_turn_columns(double *data, count rows, count width, count size, const double *scales,
                                   const int64_t *order, const double *signs, const double *turns, count groups,
                                   double *tile)
{
    turn_columns(data, rows, width, size, scales, order, signs, turns, groups, tile);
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

static PyObject *py_butterflies(PyObject *module, PyObject *arguments)
{
    Py_buffer b[4]; /* data, rows, signs, turns */
    count width;
    int transpose;
    if (!PyArg_ParseTuple(arguments, "w*ny*y*y*p", b, &width, b + 1, b + 2, b + 3, &transpose))
        return NULL;
    const count groups = b[1].len / (8 * GROUP);
    const int64_t *order = b[1].buf;
    int fits = width > 0 && b[1].len == 8 * GROUP * groups && b[2].len == b[1].len && b[3].len == 8 * TURNS * groups;
    const count height = fits ? b[0].len / 8 / width : 0;
    for (count k = 0; fits && k < GROUP * groups; k++)
        fits = order[k] >= 0 && order[k] < height;
    void *memory = fits ? PyMem_Malloc(sizeof(double) * (GROUP * STRIDE + LINE)) : NULL;
    if (fits && !memory) {
        Py_DECREF(finish(1, b, 4));
        return PyErr_NoMemory();
    }
    if (fits) {
        double *work = (double *)(((uintptr_t)memory + 63) & ~(uintptr_t)63);
        Py_BEGIN_ALLOW_THREADS
        if (HAVE_WIDE)
            wide_butterflies(b[0].buf, width, order, b[2].buf, b[3].buf, groups, transpose, work);
        else
            butterflies(b[0].buf, width, order, b[2].buf, b[3].buf, groups, transpose, work);
        Py_END_ALLOW_THREADS
    }
    PyMem_Free(memory);
    return finish(fits, b, 4);
}

static PyObject *py_turn_columns(PyObject *module, PyObject *arguments)
{
    Py_buffer b[5]; /* data, scales, columns, signs, turns */
    count width;
    if (!PyArg_ParseTuple(arguments, "w*ny*y*y*y*", b, &width, b + 1, b + 2, b + 3, b + 4))
        return NULL;
    const count size = b[1].len / 8, groups = b[2].len / (8 * GROUP);
    const int64_t *order = b[2].buf;
    int fits = size > 0 && width >= size && b[0].len % (8 * width) == 0 && b[2].len == 8 * GROUP * groups
               && b[3].len == b[2].len && b[4].len == 8 * TURNS * groups;
    for (count k = 0; fits && k < GROUP * groups; k++)
        fits = order[k] >= 0 && order[k] < size;
    void *memory = fits ? PyMem_Malloc(sizeof(double) * (size + 1) * LINE) : NULL;
    if (fits && !memory) {
        Py_DECREF(finish(1, b, 5));
        return PyErr_NoMemory();
    }
    if (fits) {
        double *tile = (double *)(((uintptr_t)memory + 63) & ~(uintptr_t)63);
        const count rows = b[0].len / 8 / width;
        Py_BEGIN_ALLOW_THREADS
        if (HAVE_WIDE)
            wide_turn_columns(b[0].buf, rows, width, size, b[1].buf, order, b[3].buf, b[4].buf, groups, tile);
        else
            turn_columns(b[0].buf, rows, width, size, b[1].buf, order, b[3].buf, b[4].buf, groups, tile);
        Py_END_ALLOW_THREADS
    }
    PyMem_Free(memory);
    return finish(fits, b, 5);
}

static PyMethodDef methods[] = {
    {"turn_columns", py_turn_columns, METH_VARARGS, "turn_columns(data, width, scales, columns, signs, turns)"},
    {"multiply", py_multiply, METH_VARARGS, "multiply(data, width, matrix, scratch)"},
    {"butterflies", py_butterflies, METH_VARARGS, "butterflies(data, width, rows, signs, turns, transpose)"},
    {"normal_product", py_normal_product, METH_VARARGS, "normal_product(block, vector, out, scratch)"},
    {"rotate", py_rotate, METH_VARARGS, "rotate(data, width, order, signs, matrices, shares, size)"},
    {NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&definition); }
