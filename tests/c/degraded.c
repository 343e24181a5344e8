/* With no descriptor to spare there is no shared page, and the log callback hears of that. */
#include "check.h"
#include <pthread_workqueue.h>
#include <pwqr.h>
#include <string.h>
#include <sys/resource.h>

static atomic_int heard;

static void hear(const char *message, void *unused) {
    (void)unused;
    heard += strstr(message, "degraded: the shared page cannot be published") != NULL;
}

int main(void) {
    pthread_workqueue_t queue;
    CHECK(pwqr_set_log(hear, NULL) == 0 && setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0}) == 0);
    CHECK(pthread_workqueue_create_np(&queue, NULL) == 0 && heard == 1);
    CHECK(pwqr_pool_create("pool", NULL) && heard == 2);
    CHECK(pwqr_gate_create("gate", NULL) && heard == 3);
}
