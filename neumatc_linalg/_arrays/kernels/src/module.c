// The Python module: it checks the arrays, picks a runner, and releases the GIL.
#include <Python.h>
#include <string.h>

#include "job.h"
#include "phases.h"

enum { TYPES = 4, MAX_SIDE = 4096 }; // with longer sides, an index could overflow an int

static const char *const FORMATS[TYPES] = {"f", "d", "Zf", "Zd"};

typedef struct {
    const char *name;
    int vector_bytes;
    Runner *real, *complex;
    Matcher *match_real, *match_complex;
} InstructionSet;

Runner baseline_real, baseline_complex, avx2_real, avx2_complex, avx512_real, avx512_complex;
Matcher baseline_real_match, baseline_complex_match, avx2_real_match, avx2_complex_match,
    avx512_real_match, avx512_complex_match;

// Each set needs those before it.
static const InstructionSet SETS[] = {
    {"baseline", 16, baseline_real, baseline_complex, baseline_real_match, baseline_complex_match},
#ifdef WITH_X86_SETS
    {"avx2", 32, avx2_real, avx2_complex, avx2_real_match, avx2_complex_match},
    {"avx512", 64, avx512_real, avx512_complex, avx512_real_match, avx512_complex_match},
#endif
};

static int usable_sets(void) {
#ifdef WITH_X86_SETS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 3 : 2;
#endif
    return 1;
}

// One letter per array: i is an input, o an output, and r an output that is always real.
static const struct {
    const char *name, *arrays;
} SIGNATURES[OPERATIONS] = {
    [INV] = {"inv", "io"},           [SOLVE] = {"solve", "iio"}, [SLOGDET] = {"slogdet", "ior"},
    [CHOLESKY] = {"cholesky", "io"}, [QR] = {"qr", "ioo"},       [EIGH] = {"eigh", "iro"},
    [SVD] = {"svd", "ioro"},         [EXPM] = {"expm", "io"},
};

static bool has_shape(Stack stack, int rows, int cols) {
    return stack.rows == rows && stack.cols == cols;
}

static bool shapes_fit(const Job *job) {
    const Stack *s = job->stacks;
    int m = s[0].rows, n = s[0].cols;
    if (m < 1 || n < 1)
        return false;
    switch (job->operation) {
    case SOLVE:
        return m == n && s[1].rows == n && has_shape(s[2], n, s[1].cols);
    case SLOGDET:
        return m == n && has_shape(s[1], 1, 1) && has_shape(s[2], 1, 1);
    case QR:
        return s[1].rows == m && s[1].cols <= m && s[2].rows >= (m < n ? m : n) && s[2].cols == n;
    case EIGH:
        return m == n && has_shape(s[1], 1, n) && s[2].rows == n && s[2].cols <= n;
    case SVD:
        return m >= n && s[1].rows == m && s[1].cols <= m && has_shape(s[2], 1, n) &&
               s[3].rows <= n && s[3].cols == n;
    default:
        return m == n && has_shape(s[1], n, n);
    }
}

// NumPy marks unaligned or byte-swapped data by a prefix. It may also spell out the native order,
// as for data from a file; the caller must then know that it is aligned.
static bool has_type(const Py_buffer *view, int type) {
    char native = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? '<' : '>';
    return strcmp(view->format + (view->format[0] == native), FORMATS[type]) == 0;
}

static int type_of(const Py_buffer *view) {
    int type = 0;
    while (type < TYPES && !has_type(view, type))
        type++;
    return type;
}

static bool to_stack(const Py_buffer *view, Stack *stack) {
    if (view->ndim != 3 || view->shape[1] > MAX_SIDE || view->shape[2] > MAX_SIDE)
        return false;
    *stack = (Stack){view->buf,        view->strides[0],    view->strides[1],
                     view->strides[2], (int)view->shape[1], (int)view->shape[2]};
    return true;
}

// Describe the arrays in `job`, and return their scalar type, or -1 if they do not suit it.
static int describe(Job *job, const Py_buffer *views, const char *roles) {
    int type = type_of(views);
    for (int i = 0; roles[i]; i++) {
        const Py_buffer *view = &views[i];
        if (type == TYPES || !has_type(view, roles[i] == 'r' ? type % 2 : type))
            return -1;
        if (!to_stack(view, &job->stacks[i]) || view->shape[0] != job->count)
            return -1;
    }
    return shapes_fit(job) ? type : -1;
}

static PyObject *run_on_views(Job *job, int set, const Py_buffer *views) {
    int type = describe(job, views, SIGNATURES[job->operation].arrays);
    if (type < 0)
        return PyErr_Format(PyExc_ValueError, "the shapes or dtypes do not suit the %s kernel",
                            SIGNATURES[job->operation].name);
    job->single = type % 2 == 0;
    Runner *runner = type < 2 ? SETS[set].real : SETS[set].complex;
    PyThreadState *state = PyEval_SaveThread();
    ptrdiff_t declined = runner(job);
    PyEval_RestoreThread(state);
    return declined < 0 ? PyErr_NoMemory() : PyLong_FromSsize_t(declined);
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *name = NULL;
    int set = 0;
    Py_buffer flags, views[MAX_STACKS];
    PyObject *arrays[MAX_STACKS] = {NULL}, *result = NULL;
    if (!PyArg_ParseTuple(arguments, "siw*OO|OO", &name, &set, &flags, &arrays[0], &arrays[1],
                          &arrays[2], &arrays[3]))
        return NULL;
    Job job = {.operation = INV, .count = flags.len, .declined = flags.buf};
    while (job.operation < OPERATIONS && strcmp(name, SIGNATURES[job.operation].name) != 0)
        job.operation++;
    const char *roles = job.operation < OPERATIONS ? SIGNATURES[job.operation].arrays : "";
    int count = (int)strlen(roles), held = 0;
    if (count != PyTuple_Size(arguments) - 3 || set < 0 || set >= usable_sets()) {
        PyErr_Format(PyExc_ValueError, "no kernel %s for these arrays in set %d", name, set);
    } else {
        while (held < count &&
               PyObject_GetBuffer(arrays[held], &views[held],
                                  roles[held] == 'i' ? PyBUF_RECORDS_RO : PyBUF_RECORDS) == 0)
            held++;
        if (held > 0 && held == count)
            result = run_on_views(&job, set, views);
    }
    while (held > 0)
        PyBuffer_Release(&views[--held]);
    PyBuffer_Release(&flags);
    return result;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing)) {
    int count = usable_sets();
    PyObject *sets = PyTuple_New(count);
    for (int i = 0; sets && i < count; i++) {
        PyObject *pair = Py_BuildValue("si", SETS[i].name, SETS[i].vector_bytes);
        if (!pair || PyTuple_SetItem(sets, i, pair) < 0)
            Py_CLEAR(sets);
    }
    return sets;
}

static bool path_fits(Path *path, const Py_buffer *vectors, Py_ssize_t phase_bytes) {
    int type = type_of(vectors);
    if (type == TYPES || !to_stack(vectors, &path->vectors))
        return false;
    for (ptrdiff_t t = 0; t < path->count; t++)
        if (path->order[t] < 0 || path->order[t] >= vectors->shape[0])
            return false;
    return phase_bytes == path->count * path->vectors.rows * (type < 2 ? 8 : 16);
}

static PyObject *walk_path(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int multiply = 0;
    PyObject *array = NULL, *result = NULL;
    Py_buffer order, phases, vectors;
    if (!PyArg_ParseTuple(arguments, "py*w*O", &multiply, &order, &phases, &array))
        return NULL;
    if (PyObject_GetBuffer(array, &vectors, multiply ? PyBUF_RECORDS : PyBUF_RECORDS_RO) == 0) {
        Path path = {.order = order.buf, .count = order.len / 8, .phases = phases.buf};
        if (path_fits(&path, &vectors, phases.len)) {
            PyThreadState *state = PyEval_SaveThread();
            walk(path, multiply, type_of(&vectors) % 2 == 0, type_of(&vectors) >= 2);
            PyEval_RestoreThread(state);
            result = Py_NewRef(Py_None);
        } else {
            PyErr_SetString(PyExc_ValueError, "the order and phases do not suit the vectors");
        }
        PyBuffer_Release(&vectors);
    }
    PyBuffer_Release(&order);
    PyBuffer_Release(&phases);
    return result;
}

enum { HOLDS, ENTRIES, TERMS, TABLE, ALLOWED, COMPARED };

// Describe the arrays in `job`, and say whether they suit each other. The terms' bytes and the
// entries' give their kinds, since NumPy has made both floating-point numbers of one precision.
static bool comparison_fits(Comparison *job, const Py_buffer *views, bool is_complex) {
    ptrdiff_t parts = 1 + is_complex, bytes = views[ENTRIES].itemsize / parts;
    job->points = views[HOLDS].len;
    if (job->points < 1 || (bytes != 4 && bytes != 8))
        return false;
    job->exact = views[ALLOWED].len == 0;
    job->count = job->exact ? 1 : views[ALLOWED].len / (8 * job->points);
    job->size = views[ENTRIES].len / (parts * bytes * job->points);
    job->single = bytes == 4;
    job->complex_terms = is_complex && views[TERMS].itemsize == 2 * bytes;
    job->entries = views[ENTRIES].buf, job->terms = views[TERMS].buf;
    job->table = views[TABLE].buf, job->allowed = views[ALLOWED].buf, job->holds = views[HOLDS].buf;
    return views[TABLE].len == parts * views[ALLOWED].len &&
           views[TERMS].len == job->count * job->size * (1 + job->complex_terms) * bytes;
}

static PyObject *match_sum(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int is_complex = 0, set = 0;
    Comparison job = {0};
    Py_buffer views[COMPARED];
    if (!PyArg_ParseTuple(arguments, "ipdw*y*y*y*y*", &set, &is_complex, &job.cancelled,
                          &views[HOLDS], &views[ENTRIES], &views[TERMS], &views[TABLE],
                          &views[ALLOWED]))
        return NULL;
    bool suits = set >= 0 && set < usable_sets() && comparison_fits(&job, views, is_complex);
    if (suits) {
        PyThreadState *state = PyEval_SaveThread();
        (is_complex ? SETS[set].match_complex : SETS[set].match_real)(&job);
        PyEval_RestoreThread(state);
    } else {
        PyErr_SetString(PyExc_ValueError,
                        "the entries, terms and coefficients do not suit each other");
    }
    for (int i = 0; i < COMPARED; i++)
        PyBuffer_Release(&views[i]);
    return suits ? Py_NewRef(Py_None) : NULL;
}

// LAPACK's ?getrf. Its integers, of 32 or 64 bits, are as wide as those of `pivots`.
typedef void Getrf(const void *m, const void *n, void *a, const void *lda, void *pivots,
                   void *info);

static PyObject *getrf_each(PyObject *Py_UNUSED(module), PyObject *arguments) {
    unsigned long long address = 0;
    int narrow = 0;
    Py_buffer matrices, pivots;
    if (!PyArg_ParseTuple(arguments, "Kiw*w*", &address, &narrow, &matrices, &pivots))
        return NULL;
    Getrf *getrf = (Getrf *)(uintptr_t)address; // NOLINT(performance-no-int-to-ptr)
    int64_t n = narrow, info = 0;
    const void *side = pivots.itemsize == sizeof n ? (void *)&n : (void *)&narrow;
    int64_t step = n * n * matrices.itemsize, pivot_step = n * pivots.itemsize;
    PyThreadState *state = PyEval_SaveThread();
    for (int64_t i = 1; n > 0 && i * step <= matrices.len && i * pivot_step <= pivots.len; i++)
        getrf(side, side, (char *)matrices.buf + (i - 1) * step, side,
              (char *)pivots.buf + (i - 1) * pivot_step, &info);
    PyEval_RestoreThread(state);
    PyBuffer_Release(&matrices);
    PyBuffer_Release(&pivots);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"run", run, METH_VARARGS,
     "run(operation, set, declined, *arrays): fill the outputs; count the declined matrices."},
    {"instruction_sets", instruction_sets, METH_NOARGS,
     "The name and vector bytes of each set that this processor has, the widest last."},
    {"walk_path", walk_path, METH_VARARGS,
     "walk_path(multiply, order, phases, vectors): find smooth phases, or multiply by them."},
    {"match_sum", match_sum, METH_VARARGS,
     "match_sum(set, is_complex, cancelled, holds, entries, terms, table, allowed): fill holds."},
    {"getrf_each", getrf_each, METH_VARARGS,
     "getrf_each(address, n, matrices, pivots): call LAPACK on packed matrices, without the GIL."},
    {NULL, NULL, 0, NULL},
};

// The module has no state, so free-threaded Python need not switch its lock on for it.
static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_lanes", .m_methods = methods,
                                 .m_slots = slots};

PyMODINIT_FUNC PyInit__lanes(void) { return PyModuleDef_Init(&definition); }
