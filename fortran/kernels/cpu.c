/* Which build of the kernels this processor runs: 0 baseline, 1 AVX2, 2 AVX-512. */
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

static int supported_level(void)
{
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma"))
        return 0;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl")
        && __builtin_cpu_supports("avx512dq") ? 2 : 1;
#else
    return 0;
#endif
}

/* NONSMOOTH_KERNELS can lower the level, never raise it. It is read once. */
int nonsmooth_kernel_level(void)
{
    static atomic_int chosen = -1;
    int level = atomic_load_explicit(&chosen, memory_order_relaxed);
    if (level < 0) {
        const char *wanted = getenv("NONSMOOTH_KERNELS");
        level = supported_level();
        if (wanted && strcmp(wanted, "baseline") == 0)
            level = 0;
        if (wanted && strcmp(wanted, "avx2") == 0 && level > 1)
            level = 1;
        atomic_store_explicit(&chosen, level, memory_order_relaxed);
    }
    return level;
}
