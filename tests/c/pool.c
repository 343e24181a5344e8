/* The pool and the gate. Every argument is from malloc, so a sanitizer sees one that is lost or freed twice. */
#include "check.h"
#include <limits.h>
#include <pwqr.h>
#include <string.h>

static atomic_int ran, discarded, arrived, is_open, inside;
static pwqr_pool *pool;
static pwqr_gate *gate;
static char order[8];

static void count(void *arg) { free(arg), ran++; }
static void discard(void *arg) { free(arg), discarded++; }
static void note(void *letter) { strcat(order, letter); }
static void block(void *arg) {
    arrived++;
    EVENTUALLY(is_open || pwqr_job_is_abandoned());
    count(arg);
}

static void start(const char *key, const char *value) {
    ran = discarded = arrived = is_open = 0;
    CHECK(pool = pwqr_pool_create("c", (const char *[]){key, value, NULL}));
}

static pwqr_job *submit(void (*run)(void *), struct pwqr_dispatch how) {
    pwqr_job *job;
    how.discard = discard;
    CHECK(pwqr_pool_submit(pool, run, malloc(1), &how, &job) == 0);
    return job;
}

static void ends_with(pwqr_job *job, int error) {
    for (int again = 0; again < 2; again++)
        CHECK(pwqr_job_wait(job, -1) == (error ? -1 : 0) && (!error || errno == error));
    CHECK(pwqr_job_cancel(job) == 0 && pwqr_job_detach(job) == 0);
}

static void bad_arguments_change_nothing(void) {
    CHECK(!pwqr_pool_create(NULL, NULL) && errno == EINVAL && !pwqr_gate_create("", NULL));
    CHECK(!pwqr_pool_create("c", (const char *[]){"concurrency", NULL}));
    CHECK(strstr(pwqr_last_error(), "has no value"));
    CHECK(!pwqr_pool_create("c", (const char *[]){"concurency", "2", NULL}));
    CHECK(strstr(pwqr_last_error(), "did you mean"));
    start("signal", "off");
    int refused[] = {
        pwqr_pool_set(NULL, "a", "b"), pwqr_pool_set(pool, NULL, "b"), pwqr_pool_set(pool, "turn", NULL),
        pwqr_pool_set(pool, "limit.\xff", "lots"), pwqr_pool_submit(NULL, count, NULL, NULL, NULL),
        pwqr_pool_submit(pool, NULL, NULL, NULL, NULL), pwqr_pool_wait_idle(NULL),
        pwqr_pool_shutdown(NULL, 0, 0), pwqr_pool_shutdown(pool, 2, 0), pwqr_pool_shutdown(pool, 0, -2),
        pwqr_pool_destroy(NULL), pwqr_job_wait(NULL, 0), pwqr_job_cancel(NULL), pwqr_job_detach(NULL),
        pwqr_gate_set(NULL, "a", "b"), pwqr_gate_enter(NULL, "a", 0), pwqr_gate_leave(NULL),
        pwqr_gate_destroy(NULL),
    };
    for (size_t n = 0; n < sizeof refused / sizeof *refused; n++)
        FAILS(refused[n], EINVAL);
    struct pwqr_dispatch bad[] = {{.priority = 2}, {.flags = 2}, {.delay_ms = -1}, {.deadline_ms = -1}};
    for (int n = 0; n < 4; n++) {
        bad[n].discard = discard;
        FAILS(pwqr_pool_submit(pool, count, NULL, &bad[n], NULL), EINVAL);
    }
    ends_with(submit(count, (struct pwqr_dispatch){.label = "caf\xe9", .deadline_ms = LONG_MAX}), 0);
    CHECK(pwqr_pool_destroy(pool) == 0 && ran == 1 && discarded == 0);
}

static void *wait_in_vain(void *job) {
    FAILS(pwqr_job_wait(job, -1), ECANCELED);
    return NULL;
}

static void each_argument_is_run_or_discarded_once(void) {
    start("suspended", "on");
    pwqr_job *later = submit(count, (struct pwqr_dispatch){.delay_ms = LONG_MAX});
    ends_with(submit(count, (struct pwqr_dispatch){.deadline_ms = 1}), ETIME);
    pwqr_job *cancelled = submit(count, (struct pwqr_dispatch){0});
    FAILS(pwqr_job_wait(cancelled, 1), ETIMEDOUT);
    pthread_t waiter;
    CHECK(pthread_create(&waiter, NULL, wait_in_vain, cancelled) == 0 && usleep(10000) == 0);
    CHECK(pwqr_job_cancel(cancelled) == 1 && pthread_join(waiter, NULL) == 0);
    ends_with(cancelled, ECANCELED);

    CHECK(pwqr_job_detach(submit(count, (struct pwqr_dispatch){0})) == 0);
    CHECK(pwqr_pool_set(pool, "max-queued", "1") == 0);
    struct pwqr_dispatch at_once = {.flags = PWQR_SUBMIT_NOWAIT, .discard = discard};
    FAILS(pwqr_pool_submit(pool, count, NULL, &at_once, NULL), EAGAIN);
    FAILS(pwqr_pool_shutdown(pool, 0, 20), ETIMEDOUT);
    CHECK(pwqr_job_cancel(later) == 1 && pwqr_pool_shutdown(pool, 0, -1) == 0);
    FAILS(pwqr_pool_submit(pool, count, NULL, &at_once, NULL), ESHUTDOWN);
    CHECK(pwqr_pool_destroy(pool) == 0 && ran == 1 && discarded == 3);
    ends_with(later, ECANCELED);
}

static pwqr_job *own_handle;
static void detach_own(void *unused) { CHECK(pwqr_job_detach(own_handle) == 0 && !unused); }
static void destroy_in_vain(void *arg) {
    FAILS(pwqr_pool_destroy(pool), EDEADLK);
    discard(arg);
}

static void a_discard_may_detach_but_not_destroy_and_a_child_cannot_wait(void) {
    start("suspended", "on");
    struct pwqr_dispatch detaching = {.discard = detach_own}, late = {.deadline_ms = 1, .discard = destroy_in_vain};
    CHECK(pwqr_pool_submit(pool, count, NULL, &detaching, &own_handle) == 0);
    IN_CHILD(FAILS(pwqr_job_wait(own_handle, -1), ESHUTDOWN));
    CHECK(pwqr_job_cancel(own_handle) == 1 && pwqr_pool_submit(pool, count, NULL, &late, NULL) == 0);
    EVENTUALLY(discarded == 1);
    CHECK(pwqr_pool_destroy(pool) == 0);
}

static void a_limit_holds_and_a_shutdown_is_bounded(void) {
    start("limit.db", "2");
    struct pwqr_dispatch how = {.label = "db", .discard = discard};
    for (int n = 0; n < 10; n++)
        CHECK(pwqr_pool_submit(pool, block, malloc(1), &how, NULL) == 0);
    EVENTUALLY(arrived == 2);
    ends_with(submit(count, (struct pwqr_dispatch){0}), 0);
    CHECK(arrived == 2 && pwqr_pool_set(pool, "limit.db", "3") == 0);
    EVENTUALLY(arrived == 3);
    FAILS(pwqr_pool_shutdown(pool, 0, 10), ETIMEDOUT);
    CHECK(pwqr_pool_shutdown(pool, PWQR_SHUTDOWN_NOW, 60000) == 0 && ran == 4 && discarded == 7);
    CHECK(pwqr_pool_destroy(pool) == 0);
}

static void discard_when_open(void *arg) {
    EVENTUALLY(is_open);
    discard(arg);
}

static void a_shutdown_has_not_succeeded_while_a_discard_runs(void) {
    start("signal", "off");
    struct pwqr_dispatch how = {.delay_ms = LONG_MAX, .discard = discard_when_open};
    CHECK(pwqr_pool_submit(pool, count, malloc(1), &how, NULL) == 0);
    FAILS(pwqr_pool_shutdown(pool, PWQR_SHUTDOWN_NOW, 20), ETIMEDOUT);
    is_open = 1;
    CHECK(pwqr_pool_shutdown(pool, 0, -1) == 0 && discarded == 1 && pwqr_pool_shutdown(pool, 0, 0) == 0);
    CHECK(pwqr_pool_destroy(pool) == 0);
}

static void be_refused(void *arg) {
    CHECK(pwqr_job_report_overload() == 0);
    count(arg);
}

static void a_job_goes_on_after_reporting_an_overload(void) {
    start("signal", "off");
    CHECK(pwqr_job_report_overload() == 0);
    ends_with(submit(be_refused, (struct pwqr_dispatch){0}), 0);
    CHECK(ran == 1 && pwqr_pool_destroy(pool) == 0);
}

static void destroy_own(void *own) { CHECK(pwqr_pool_destroy(own) == 0); }

static void *keep_a_pool(void *key) {
    start("signal", "off");
    ends_with(submit(count, (struct pwqr_dispatch){0}), 0);
    CHECK(pwqr_pool_wait_idle(pool) == 0 && pthread_key_create(key, destroy_own) == 0);
    CHECK(pthread_setspecific(*(pthread_key_t *)key, pool) == 0);
    return NULL;
}

static void a_thread_may_destroy_its_pool_as_it_exits(void) {
    pthread_t thread;
    pthread_key_t key;
    CHECK(pthread_create(&thread, NULL, keep_a_pool, &key) == 0 && pthread_join(thread, NULL) == 0);
    CHECK(ran == 1 && pthread_key_delete(key) == 0);
}

static void parent(void *arg) {
    FAILS(pwqr_pool_wait_idle(pool), EDEADLK);
    FAILS(pwqr_pool_destroy(pool), EDEADLK);
    FAILS(pwqr_pool_shutdown(pool, 0, -1), EDEADLK);
    ends_with(submit(count, (struct pwqr_dispatch){0}), 0);
    count(arg);
}

static void one_thread_keeps_to_priorities_and_runs_a_child_in_place(void) {
    start("max-threads", "1");
    CHECK(pwqr_pool_set(pool, "suspended", "on") == 0);
    char *letters[] = {"b", "l", "d", "h"};
    for (int n = 0; n < 4; n++) {
        struct pwqr_dispatch how = {.priority = PWQR_PRIORITY_BACKGROUND + n};
        CHECK(pwqr_pool_submit(pool, note, letters[n], &how, NULL) == 0);
    }
    CHECK(pwqr_pool_set(pool, "suspended", "off") == 0 && pwqr_pool_wait_idle(pool) == 0);
    CHECK(!strcmp(order, "hdlb") && pwqr_pool_submit(pool, parent, NULL, NULL, NULL) == 0);
    CHECK(pwqr_pool_destroy(pool) == 0 && ran == 2);
}

/* It exits without leaving for the last time. */
static void *visit(void *unused) {
    for (int n = 0; n < 50; n++) {
        CHECK(pwqr_gate_enter(gate, "request", -1) == 0 && pwqr_gate_enter(gate, "db", 60000) == 0);
        CHECK(++inside <= 2 && usleep(100) == 0 && inside--);
        CHECK(n == 49 || (pwqr_gate_leave(gate) == 0 && pwqr_gate_leave(gate) == 0));
    }
    return unused;
}

static void *try_in_vain(void *unused) {
    FAILS(pwqr_gate_leave(gate), EPERM);
    FAILS(pwqr_gate_enter(gate, "db", 0), ETIMEDOUT);
    FAILS(pwqr_gate_enter(gate, "db", 5), ETIMEDOUT);
    FAILS(pwqr_gate_enter(gate, NULL, 0), EINVAL);
    return unused;
}

static void a_gate_holds_its_limit(void) {
    CHECK(gate = pwqr_gate_create("g", (const char *[]){"limit.db", "2", NULL}));
    pthread_t threads[8];
    for (int n = 0; n < 8; n++)
        CHECK(pthread_create(&threads[n], NULL, visit, NULL) == 0);
    for (int n = 0; n < 8; n++)
        CHECK(pthread_join(threads[n], NULL) == 0);
    CHECK(pwqr_gate_set(gate, "limit.db", "1") == 0 && pwqr_gate_enter(gate, "db", 60000) == 0);
    CHECK(pthread_create(threads, NULL, try_in_vain, NULL) == 0 && pthread_join(*threads, NULL) == 0);
    CHECK(pwqr_gate_leave(gate) == 0 && pwqr_gate_destroy(gate) == 0);
}

int main(void) {
    bad_arguments_change_nothing();
    each_argument_is_run_or_discarded_once();
    a_discard_may_detach_but_not_destroy_and_a_child_cannot_wait();
    a_limit_holds_and_a_shutdown_is_bounded();
    a_shutdown_has_not_succeeded_while_a_discard_runs();
    a_job_goes_on_after_reporting_an_overload();
    a_thread_may_destroy_its_pool_as_it_exits();
    one_thread_keeps_to_priorities_and_runs_a_child_in_place();
    a_gate_holds_its_limit();
}
