/* The parts of a job count from 1, and write to different places of the result. */
typedef void (*nonsmooth_task)(const void *job, int part, double *result);

/* It runs all the parts and returns 1, or runs none and returns 0. */
typedef int (*nonsmooth_runner)(nonsmooth_task task, const void *job, int parts, double *result);

/* For the products that the calling thread starts. */
void nonsmooth_set_runner(nonsmooth_runner runner);
