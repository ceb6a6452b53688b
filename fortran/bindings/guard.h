/* Every call of the core from Python goes through GUARDED, and raises MemoryError if any allocation
 * in it fails. `guard.c` says how. */
#ifndef NONSMOOTH_GUARD_H
#define NONSMOOTH_GUARD_H

#ifdef WRAPS_MALLOC

#include <setjmp.h>
#include <stddef.h>

enum { most_blocks = 256 };

struct guard {
    jmp_buf entry;
    struct guard *outer; /* a compiled objective may itself call the library */
    int count;
    void *blocks[most_blocks]; /* the large ones that the call holds */
};

void nonsmooth_begin_guard(struct guard *guard);
void nonsmooth_end_guard(struct guard *guard);

#define GUARDED(call)                  \
    do {                               \
        struct guard guard;            \
        nonsmooth_begin_guard(&guard); \
        if (!setjmp(guard.entry))      \
            call;                      \
        nonsmooth_end_guard(&guard);   \
    } while (0)

#else

#define GUARDED(call) call

#endif
#endif
