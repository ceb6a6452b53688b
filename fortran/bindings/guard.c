/* Turns a failed allocation anywhere in the core into a MemoryError.
 *
 * `stat=` could check only an `allocate`. gfortran also calls malloc for automatic arrays, function
 * results, temporaries and assignments, and ends the process if that fails. So the linker sends all
 * of this module's calls here (--wrap). After a failure the call's blocks are freed, and control
 * jumps back to its entry. The core holds no other resource. A task that runs on helper threads
 * must allocate nothing. */
#include <Python.h>

#include "guard.h"

enum { least_tracked = 4096 }; /* bytes; smaller blocks are lost in a failure, and cost no search */

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__real_realloc(void *block, size_t size);
void __real_free(void *block);

static _Thread_local struct guard *current;

void nonsmooth_begin_guard(struct guard *guard)
{
    guard->outer = current;
    guard->count = 0;
    current = guard;
}

void nonsmooth_end_guard(struct guard *guard)
{
    current = guard->outer;
}

static _Noreturn void give_up(struct guard *guard, size_t size)
{
    while (guard->count > 0)
        __real_free(guard->blocks[--guard->count]);
    PyGILState_STATE lock = PyGILState_Ensure();
    PyErr_Format(PyExc_MemoryError, "nonsmooth could not allocate %zu more bytes", size);
    PyGILState_Release(lock);
    longjmp(guard->entry, 1);
}

static void *checked(void *block, size_t size)
{
    if (block && size < least_tracked)
        return block;
    struct guard *guard = current;
    if (guard && !block && size)
        give_up(guard, size);
    if (guard && block && guard->count < most_blocks)
        guard->blocks[guard->count++] = block;
    return block;
}

static void forget(const void *block)
{
    struct guard *guard = current;
    for (int i = guard ? guard->count : 0; i-- > 0;) {
        if (guard->blocks[i] == block) {
            guard->blocks[i] = guard->blocks[--guard->count];
            return;
        }
    }
}

void *__wrap_malloc(size_t size)
{
    return checked(__real_malloc(size), size);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return checked(__real_calloc(count, size), count * size);
}

void *__wrap_realloc(void *block, size_t size)
{
    void *moved = __real_realloc(block, size);
    if (moved || !size)
        forget(block);
    return checked(moved, size);
}

void __wrap_free(void *block)
{
    forget(block);
    __real_free(block);
}

/* These routines of libgfortran call malloc themselves, out of the linker's reach. So as much as
 * they may need is allocated and freed first. tests/test_memory.py sees that no other is used. */

struct array { /* gfortran's descriptor, since its release 8 */
    void *data;
    size_t offset, element_size;
    int version;
    signed char rank, type;
    short attribute;
    ptrdiff_t span;
    struct {
        ptrdiff_t stride, lower, upper;
    } axes[];
};

static size_t bytes_of(const struct array *array)
{
    size_t bytes = array->element_size;
    for (int i = 0; i < array->rank; i++) {
        ptrdiff_t extent = array->axes[i].upper - array->axes[i].lower + 1;
        bytes *= extent > 0 ? (size_t)extent : 0;
    }
    return bytes;
}

static void require_room(size_t bytes)
{
    __wrap_free(__wrap_malloc(bytes));
}

typedef struct array *array;

#define WRAP(name, parameters, arguments, bytes) \
    void __real__gfortran_##name parameters;     \
    void __wrap__gfortran_##name parameters      \
    {                                            \
        require_room(bytes);                     \
        __real__gfortran_##name arguments;       \
    }

WRAP(pack, (array to, array from, array mask, array rest), (to, from, mask, rest), bytes_of(from))
WRAP(reshape_r8, (array to, array from, array shape, array pad, array order),
     (to, from, shape, pad, order), bytes_of(from))
WRAP(spread, (array to, array from, void *axis, ptrdiff_t *count), (to, from, axis, count),
     *count > 0 ? bytes_of(from) * *count : 0)
WRAP(spread_scalar, (array to, void *from, void *axis, ptrdiff_t *count), (to, from, axis, count),
     *count > 0 ? to->element_size * *count : 0)
/* The core multiplies only by vectors. The routine's buffer has at most 2**19 bytes. */
WRAP(matmul_r8, (array to, array a, array b, int blas, int limit, void *gemm),
     (to, a, b, blas, limit, gemm), (1 << 19) + (to->data ? 0 : bytes_of(a) + bytes_of(b)))

void *__real__gfortran_internal_pack(array from);

void *__wrap__gfortran_internal_pack(array from)
{
    require_room(bytes_of(from));
    return __real__gfortran_internal_pack(from);
}
