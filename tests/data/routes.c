/* The user's routines of the classic interface, passed on to functions that a test supplies. */
void (*route_funder)(int *, double *, double *, double *);
void (*route_hes)(int *, double *, double *);
void (*route_fun)(int *, int *, double *, double *);
void (*route_der)(int *, int *, double *, double *);

void funder_(int *nf, double *x, double *f, double *g) { route_funder(nf, x, f, g); }
void hes_(int *nf, double *x, double *h) { route_hes(nf, x, h); }
void fun_(int *nf, int *ka, double *x, double *fa) { route_fun(nf, ka, x, fa); }
void der_(int *nf, int *ka, double *x, double *ga) { route_der(nf, ka, x, ga); }
