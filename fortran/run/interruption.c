/* The state behind nonsmooth_interruption. Each thread has its own. */
#include <stddef.h>
#include <time.h>

static int (*ask)(void) = NULL;
static _Thread_local clock_t last_asked;
static _Thread_local int interrupted;

/* The caller's way to say that it wants control back. Set it before the first run. */
void nonsmooth_set_interruption(int (*question)(void))
{
    ask = question;
}

/* Asking may have to wait for a lock, so it is done only ten times a second. */
int nonsmooth_is_interrupted(void)
{
    if (ask && !interrupted) {
        clock_t now = clock();
        if (now < last_asked || now - last_asked > CLOCKS_PER_SEC / 10) {
            interrupted = ask();
            last_asked = clock();
        }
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
}
