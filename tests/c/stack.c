/* A job has the stack that a pthread would, or the one that its pool asks for. */
#include "check.h"
#include <pthread_workqueue.h>
#include <pwqr.h>
#include <string.h>

#define MIB ((size_t)1 << 20)

static atomic_int ran;

/* From the top down, so that it meets the guard page and cannot step over it. */
static void fill(void *size) {
    volatile char locals[(size_t)size];
    for (size_t at = sizeof locals; at >= 1024; at -= 1024)
        locals[at - 1] = 1;
    ran++;
}

static void has_room(size_t bytes, const char *stack_size) {
    const char *settings[] = {"stack-size", stack_size, NULL};
    pwqr_pool *pool = pwqr_pool_create("c", stack_size ? settings : NULL);
    struct pwqr_dispatch late = {.deadline_ms = 1, .discard = fill};
    ran = 0;
    CHECK(pool && pwqr_pool_submit(pool, fill, (void *)bytes, NULL, NULL) == 0);
    EVENTUALLY(ran == 1);
    CHECK(pwqr_pool_set(pool, "suspended", "on") == 0);
    CHECK(pwqr_pool_submit(pool, fill, (void *)bytes, &late, NULL) == 0);
    EVENTUALLY(ran == 2);
    FAILS(pwqr_pool_set(pool, "stack-size", "1M"), EINVAL);
    CHECK(strstr(pwqr_last_error(), "only at the start") && pwqr_pool_destroy(pool) == 0);
}

static void give_pthreads(size_t bytes) {
    pthread_attr_t attr;
    CHECK(pthread_attr_init(&attr) == 0 && pthread_attr_setstacksize(&attr, bytes) == 0);
    CHECK(pthread_setattr_default_np(&attr) == 0 && pthread_attr_destroy(&attr) == 0);
}

int main(void) {
    /* Smallest first, since the C library gives a new thread the stack of an old one. */
    has_room(64 << 10, "256K");
    give_pthreads(MIB);
    has_room(7 * MIB, NULL);
    give_pthreads(24 * MIB);
    has_room(23 * MIB, NULL);
    has_room(39 * MIB, "41943040");
    has_room(63 * MIB, " 64 MiB");

    pthread_workqueue_t queue;
    give_pthreads(96 * MIB);
    ran = 0;
    CHECK(pthread_workqueue_create_np(&queue, NULL) == 0);
    CHECK(pthread_workqueue_additem_np(queue, fill, (void *)(95 * MIB), NULL, NULL) == 0);
    EVENTUALLY(ran == 1);

    const char *refused[] = {"", "lots", "-1", "8", "1.5M", "2G", "1025M", "18014398509481985K"};
    for (size_t n = 0; n < sizeof refused / sizeof *refused; n++) {
        CHECK(!pwqr_pool_create("c", (const char *[]){"stack-size", refused[n], NULL}));
        CHECK(errno == EINVAL && strstr(pwqr_last_error(), "stack-size cannot be"));
    }
}
