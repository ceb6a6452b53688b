/* Runs the parts of a product: in turn, unless the library's caller has a way to share them. */
#include <stddef.h>

#include "parts.h"

static _Thread_local nonsmooth_runner shared = NULL;

void nonsmooth_set_runner(nonsmooth_runner runner)
{
    shared = runner;
}

void nonsmooth_run_parts(nonsmooth_task task, const void *job, int parts, double *result)
{
    if (parts > 1 && shared && shared(task, job, parts, result))
        return;
    for (int part = 1; part <= parts; part++)
        task(job, part, result);
}
