/* The user's routines of the classic interface, passed on to functions that a test supplies. The
   floating-point exceptions of those functions are kept apart from the library's own. */
#define _GNU_SOURCE
#include <fenv.h>

void (*route_funder)(int *, double *, double *, double *);
void (*route_hes)(int *, double *, double *);
void (*route_fun)(int *, int *, double *, double *);
void (*route_der)(int *, int *, double *, double *);

#define APART(call) { fenv_t before; feholdexcept(&before); call; fesetenv(&before); }

void funder_(int *nf, double *x, double *f, double *g) APART(route_funder(nf, x, f, g))
void hes_(int *nf, double *x, double *h) APART(route_hes(nf, x, h))
void fun_(int *nf, int *ka, double *x, double *fa) APART(route_fun(nf, ka, x, fa))
void der_(int *nf, int *ka, double *x, double *ga) APART(route_der(nf, ka, x, ga))

#define FOUR(a, i) a[i], a[i + 1], a[i + 2], a[i + 3]
#define POINTERS void *, void *, void *, void *
typedef void driver(POINTERS, POINTERS, POINTERS, POINTERS, POINTERS, POINTERS);

/* Calls a driver with up to 24 arguments, and names an exception that it has left signalling. */
const char *watched(driver *routine, void **a, int traps)
{
    int raised;

    feclearexcept(FE_ALL_EXCEPT);
#ifdef __GLIBC__
    if (traps) feenableexcept(FE_OVERFLOW | FE_DIVBYZERO | FE_INVALID);
#endif
    routine(FOUR(a, 0), FOUR(a, 4), FOUR(a, 8), FOUR(a, 12), FOUR(a, 16), FOUR(a, 20));
    raised = fetestexcept(FE_ALL_EXCEPT);
    fesetenv(FE_DFL_ENV);
    return raised & FE_INVALID ? "invalid" : raised & FE_DIVBYZERO ? "zero"
         : raised & FE_OVERFLOW ? "overflow" : raised & FE_UNDERFLOW ? "underflow" : "";
}
