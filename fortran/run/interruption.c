/* The state behind nonsmooth_interruption. Each thread has its own. */
#include <stddef.h>
#include <time.h>

static int (*ask)(void) = NULL;
static _Thread_local double last_asked;
static _Thread_local double deadline; /* 0 for none */
static _Thread_local int interrupted;

/* The caller's way to say that it wants control back. Set it before the first run. */
void nonsmooth_set_interruption(int (*question)(void))
{
    ask = question;
}

/* Unlike clock(), this takes no system call. It may jump, which only brings a question on. */
static double seconds(void)
{
    struct timespec now;
#ifdef TIME_UTC
    if (timespec_get(&now, TIME_UTC))
        return now.tv_sec + now.tv_nsec / 1e9;
#endif
    (void)now;
    return (double)clock() / CLOCKS_PER_SEC;
}

/* Asking may have to wait for a lock, so it is done only ten times a second. */
int nonsmooth_is_interrupted(void)
{
    if (ask && !interrupted) {
        double now = seconds();
        if (now < last_asked || now - last_asked > 0.1) {
            interrupted = ask();
            last_asked = seconds();
        }
        interrupted |= deadline && now >= deadline;
    }
    return interrupted;
}

int nonsmooth_was_interrupted(void)
{
    return interrupted;
}

void nonsmooth_forget_interruption(void)
{
    interrupted = 0;
    deadline = 0;
}

void nonsmooth_interrupt_after(double span)
{
    deadline = seconds() + span;
}
