/* Running the parts of one product on several threads.
 *
 * The helpers live for one product. So nothing spins while the objective runs, and a fork finds no
 * pool. The caller takes parts too, and waits only for those that a helper has begun: on a busy
 * machine it simply does them all. */
#ifdef HAS_PTHREADS

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "../kernels/parts.h"

struct work {
    nonsmooth_task run;
    const void *job;
    double *result;
    int parts;
    atomic_int next, finished, users;
};

static _Thread_local int most_threads = 1;

static void take_parts(struct work *work)
{
    for (int part; (part = atomic_fetch_add(&work->next, 1)) < work->parts;) {
        work->run(work->job, part + 1, work->result);
        atomic_fetch_add(&work->finished, 1);
    }
}

static void leave(struct work *work)
{
    if (atomic_fetch_sub(&work->users, 1) == 1)
        free(work);
}

static void *help(void *work)
{
    take_parts(work);
    leave(work);
    return NULL;
}

static int share_parts(nonsmooth_task run, const void *job, int parts, double *result)
{
    int helpers = (most_threads < parts ? most_threads : parts) - 1;
    struct work *work = helpers > 0 ? malloc(sizeof *work) : NULL;
    if (!work)
        return 0;

    *work = (struct work){run, job, result, parts, 0, 0, 1};
    while (helpers-- > 0 && atomic_load(&work->next) < parts) {
        pthread_t thread;
        atomic_fetch_add(&work->users, 1);
        if (pthread_create(&thread, NULL, help, work) == 0)
            pthread_detach(thread);
        else
            atomic_fetch_sub(&work->users, 1);
    }
    take_parts(work);
    while (atomic_load(&work->finished) < parts)
        sched_yield();
    leave(work);
    return 1;
}

/* For the products that the calling thread starts. */
void nonsmooth_set_threads(const int *count)
{
    most_threads = *count;
    nonsmooth_set_runner(share_parts);
}

#else

void nonsmooth_set_threads(const int *count)
{
    (void)count;
}

#endif
