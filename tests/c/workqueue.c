/* The libpwq interface. */
#include "check.h"
#include <pthread_workqueue.h>
#include <pwqr.h>
#include <string.h>

static atomic_int ran, order;
static pthread_barrier_t barrier;

static pthread_workqueue_t queue(int level, int overcommit)
{
    pthread_workqueue_attr_t attr;
    pthread_workqueue_t created;
    CHECK(pthread_workqueue_attr_init_np(&attr) == 0);
    CHECK(pthread_workqueue_attr_setqueuepriority_np(&attr, level) == 0);
    CHECK(pthread_workqueue_attr_setovercommit_np(&attr, overcommit) == 0);
    CHECK(pthread_workqueue_create_np(&created, &attr) == 0);
    CHECK(pthread_workqueue_attr_destroy_np(&attr) == 0);
    return created;
}

static void add(pthread_workqueue_t to, void (*item)(void *), long argument, int times)
{
    while (times--)
        CHECK(pthread_workqueue_additem_np(to, item, (void *)argument, NULL, NULL) == 0);
}

static void count(void *amount)
{
    ran += (int)(long)amount;
}

static void record(void *digit)
{
    order = 10 * order + (int)(long)digit;
}

static void meet(void *amount)
{
    pthread_barrier_wait(&barrier);
    count(amount);
}

static void spin_until(void *all)
{
    for (ran++; ran < (int)(long)all;)
        sched_yield();
}

static void attributes(void)
{
    pthread_workqueue_attr_t attr;
    pthread_workqueue_t unused;
    int value = -1;
    errno = 0;
    CHECK(sizeof attr == 64 && pthread_workqueue_attr_init_np(&attr) == 0);
    CHECK(pthread_workqueue_attr_getovercommit_np(&attr, &value) == 0 && value == 0);
    CHECK(pthread_workqueue_attr_setqueuepriority_np(&attr, 6) == EINVAL);
    CHECK(pthread_workqueue_attr_getqueuepriority_np(&attr, &value) == 0 && value == WORKQ_DEFAULT_PRIOQUEUE);
    CHECK(pthread_workqueue_attr_destroy_np(&attr) == 0);
    CHECK(pthread_workqueue_attr_setovercommit_np(&attr, 1) == EINVAL);
    CHECK(pthread_workqueue_create_np(&unused, &attr) == EINVAL && pthread_workqueue_create_np(NULL, NULL) == EINVAL);
    CHECK(pthread_workqueue_additem_np(NULL, count, NULL, NULL, NULL) == EINVAL);
    CHECK(pthread_workqueue_peek_np("nonsense") == 0 && pthread_workqueue_peek_np(NULL) == 0 && errno == 0);
}

/* In a child, whose pools are new, so that it can have just one thread. */
static void levels(void)
{
    setenv("PWQR_MAX_THREADS", "1", 1);
    pthread_workqueue_suspend_np();
    for (int level = WORKQ_BG_PRIOQUEUE; level >= WORKQ_HIGH_PRIOQUEUE; level--)
        add(queue(level, 0), record, level + 1, 1);
    add(queue(WORKQ_BG_PRIOQUEUE_CONDITIONAL, 0), record, 5, 1);
    add(queue(WORKQ_HIGH_PRIOQUEUE_CONDITIONAL, 0), record, 6, 1);
    pthread_workqueue_signal_np();
    usleep(20000);
    CHECK(order == 0);
    pthread_workqueue_resume_np();
    EVENTUALLY(order > 99999);
    CHECK(order == 162345);
    execlp("true", "true", NULL);
}

/* The pool's threads exist before the program blocks the signal. */
static void late_sigwait(void)
{
    sigset_t term;
    int got = 0;
    ran = 0;
    add(queue(WORKQ_DEFAULT_PRIOQUEUE, 0), count, 1, 1);
    add(queue(WORKQ_DEFAULT_PRIOQUEUE, 1), count, 1, 1);
    EVENTUALLY(ran == 2);
    sigemptyset(&term);
    sigaddset(&term, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &term, NULL);
    kill(getpid(), SIGTERM);
    usleep(20000);
    CHECK(sigwait(&term, &got) == 0 && got == SIGTERM);
    execlp("true", "true", NULL);
}

static void keep(const char *message, void *line)
{
    snprintf(line, 200, "%s", message);
}

static void errors_and_warnings(void)
{
    pthread_workqueue_t unused;
    char line[200] = "";
    setenv("PWQR_IDLE_TIMEOUT", "30", 1);
    CHECK(pthread_workqueue_create_np(&unused, NULL) == EINVAL);
    CHECK(strstr(pwqr_last_error(), "PWQR_IDLE_TIMEOUT") && strstr(pwqr_last_error(), "cannot be \"30\""));
    FAILS(pwqr_create(1), EINVAL);
    CHECK(strcmp(pwqr_last_error(), "the flags 0o1 have an unknown bit") == 0);
    unsetenv("PWQR_IDLE_TIMEOUT");

    /* Adding an item never waits, whatever the bound. */
    setenv("PWQR_MAX_QUEUED", "10", 1);
    CHECK(pwqr_set_log(keep, line) == 0);
    ran = 0;
    pthread_workqueue_suspend_np();
    add(queue(WORKQ_DEFAULT_PRIOQUEUE, 0), count, 1, 30000);
    CHECK(strstr(line, "pool \"workqueue\" is overloaded") && pwqr_set_log(NULL, NULL) == 0);
    pthread_workqueue_resume_np();
    EVENTUALLY(ran == 30000);
    execlp("true", "true", NULL);
}

int main(void)
{
    pthread_workqueue_t plain;
    pthread_workitem_handle_t handle = NULL;
    unsigned int generation = 1;

    CHECK(*pwqr_last_error() == 0);
    attributes();
    CHECK(pthread_workqueue_init_np() == 0 && pthread_workqueue_create_np(&plain, NULL) == 0);
    CHECK(pthread_workqueue_additem_np(plain, NULL, NULL, NULL, NULL) == EINVAL);
    CHECK(pthread_workqueue_additem_np(plain, count, (void *)5, &handle, &generation) == 0 && handle && !generation);
    add(plain, count, 2, 1000);
    EVENTUALLY(ran == 2005);

    ran = 0;
    pthread_barrier_init(&barrier, NULL, 20);
    add(plain, meet, 1, 20);
    EVENTUALLY(ran == 20 && pthread_workqueue_peek_np("idle") >= 19);

    ran = 0;
    add(queue(WORKQ_DEFAULT_PRIOQUEUE, 1), spin_until, 4, 4);
    EVENTUALLY(ran == 4 && pthread_workqueue_peek_np("ocomm_idle") == 4);
    EVENTUALLY(pthread_workqueue_peek_np("combined_idle") == pthread_workqueue_peek_np("idle") + pthread_workqueue_peek_np("ocomm_idle"));

    IN_CHILD(levels());
    IN_CHILD(late_sigwait());
    IN_CHILD(errors_and_warnings());
    add(plain, count, 1, 1);
    EVENTUALLY(ran == 5);
    return 0;
}
