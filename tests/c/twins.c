/* Two static functions called `work`, whose first jobs come while no descriptor is free. The file is compiled a
 * second time, with SECOND defined, for the other one. */
#include "check.h"
#include <pwqr.h>

static void work(void *unused)
{
    (void)unused;
    pause();
}

#ifdef SECOND
void (*const second_work)(void *) = work;
#else
#include <sys/resource.h>

extern void (*const second_work)(void *);

int main(void)
{
    const char *const settings[] = {"limit.work", "2", "limit.work #2", "3", NULL};
    pwqr_pool *pool = pwqr_pool_create("twins", settings);
    struct rlimit usual;
    CHECK(pool != NULL && getrlimit(RLIMIT_NOFILE, &usual) == 0);
    struct rlimit none = {0, usual.rlim_max};
    CHECK(setrlimit(RLIMIT_NOFILE, &none) == 0);
    for (int i = 0; i < 10; i++) {
        CHECK(pwqr_pool_submit(pool, work, NULL, NULL, NULL) == 0);
        CHECK(pwqr_pool_submit(pool, second_work, NULL, NULL, NULL) == 0);
    }
    usleep(100 * 1000);
    CHECK(setrlimit(RLIMIT_NOFILE, &usual) == 0);
    puts("ready");
    fflush(stdout);
    return getchar() != EOF;
}
#endif
