/* A hand-written job loop under regulation: sixteen threads, of which enough run to fill the CPUs.
 *
 *     cc job_loop.c $(pkg-config --cflags --libs pwqr) -pthread
 */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <pwqr.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

enum { THREADS = 16, JOBS = 400 };

static int regulator;
static atomic_int submitted; /* Also the ticket: it changes whenever there is new work. */
static atomic_int taken, finished;
static atomic_long sum;

static int take_job(int available)
{
    int job = taken;
    while (job < available)
        if (atomic_compare_exchange_weak(&taken, &job, job + 1))
            return job;
    return -1;
}

static void run_job(int job)
{
    if (job % 4 == 0)
        usleep(5000);
    for (volatile int spin = 0; spin < 200000; spin++) {
    }
    sum += job;
    finished++;
}

static void *work(void *unused)
{
    pwqr_ctl(regulator, PWQR_CTL_REGISTER, 0, NULL);
    for (;;) {
        int ticket = submitted, job = take_job(ticket), park;
        if (job >= 0) {
            run_job(job);
            park = pwqr_ctl(regulator, PWQR_CTL_SHOULD_PARK, 0, NULL) > 0;
        } else if (pwqr_ctl(regulator, PWQR_CTL_WAIT, ticket, &submitted) == 0 || errno == EWOULDBLOCK) {
            park = 0;
        } else if (errno == EDQUOT) {
            park = 1;
        } else {
            return unused; /* The regulator was closed. */
        }
        if (park && pwqr_ctl(regulator, PWQR_CTL_PARK, 0, NULL) < 0 && errno != EDQUOT)
            return unused;
    }
}

int main(void)
{
    pthread_t threads[THREADS];

    regulator = pwqr_create(PWQR_FL_CLOEXEC | PWQR_FL_AUTO);
    if (regulator < 0) {
        perror("pwqr_create");
        return 1;
    }
    for (int i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, work, NULL);
    for (int job = 0; job < JOBS; job++) {
        submitted++;
        pwqr_ctl(regulator, PWQR_CTL_WAKE, 1, NULL);
    }
    while (finished < JOBS)
        usleep(1000);

    close(regulator);
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    printf("%d jobs ran under regulation\n", JOBS);
    return sum != JOBS * (JOBS - 1) / 2;
}
