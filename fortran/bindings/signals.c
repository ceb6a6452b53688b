/* Lets Python's signal handlers run during a long step. If one raises, the step is given up, and
 * f2py passes the exception on. */
#include <Python.h>

void nonsmooth_set_interruption(int (*question)(void));

static int handler_has_raised(void)
{
    PyGILState_STATE lock = PyGILState_Ensure();
    int raised = PyErr_Occurred() || PyErr_CheckSignals();
    PyGILState_Release(lock);
    return raised;
}

void nonsmooth_watch_signals(void)
{
    nonsmooth_set_interruption(handler_has_raised);
}
