/* pwqr: a thread pool that sizes itself (pwqr_pool(3)), and the same for threads of your own, at a gate
 * (pwqr_gate(3)) or in a job loop (pwqr_create(3) and pwqr_ctl(3)). */
#ifndef PWQR_H
#define PWQR_H

#ifdef __cplusplus
extern "C" {
#endif

/* Flags for pwqr_create. They equal O_CLOEXEC and O_NONBLOCK on x86, Arm, PowerPC and RISC-V. */
#define PWQR_FL_CLOEXEC  02000000
#define PWQR_FL_NONBLOCK 04000
/* Steer the threads as a pool's are steered. The loop must use PWQR_CTL_SHOULD_PARK. */
#define PWQR_FL_AUTO     010000000000

/* Operations for pwqr_ctl. */
#define PWQR_CTL_GET_CONC   0 /* Returns the target number of runnable threads. */
#define PWQR_CTL_SET_CONC   1 /* Sets it to val (automatic if val <= 0); returns the old one. */
#define PWQR_CTL_REGISTER   2 /* Puts the calling thread under this regulator. */
#define PWQR_CTL_UNREGISTER 3 /* Takes it out. */
#define PWQR_CTL_WAKE       4 /* Wakes up to val waiters within the target; returns how many. */
#define PWQR_CTL_WAKE_OC    5 /* Wakes up to val threads whatever the target; returns how many. */
#define PWQR_CTL_WAIT       6 /* Waits for a wake, if the int at addr still holds val. */
#define PWQR_CTL_PARK       7 /* Waits as a spare until the regulator needs a thread. */

/* Not in the original interface. */
#define PWQR_CTL_SHOULD_PARK 16 /* Ends a job; returns 1 if the thread should park, and else 0. */

/* Returns a regulator's file descriptor, or -1 and sets errno. While too many threads run, the
 * descriptor is readable, and a read gives their number as an int. close(2) ends the regulator. */
int pwqr_create(int flags);

/* Returns a value that is not negative, or -1 and sets errno. */
int pwqr_ctl(int fd, int op, int val, void *addr);

/* The pool and the gate. Each call returns -1 or NULL and sets errno if it fails. A timeout of -1 is
 * endless. */
typedef struct pwqr_pool pwqr_pool;
typedef struct pwqr_job pwqr_job;
typedef struct pwqr_gate pwqr_gate;

#define PWQR_PRIORITY_HIGH       1
#define PWQR_PRIORITY_DEFAULT    0
#define PWQR_PRIORITY_LOW        (-1)
#define PWQR_PRIORITY_BACKGROUND (-2)

#define PWQR_SUBMIT_NOWAIT 1 /* Fail with EAGAIN if the queue is full. */
#define PWQR_SHUTDOWN_NOW  1 /* Discard the jobs that have not started. */

/* How a job is submitted. Zero in any field gives its default. */
struct pwqr_dispatch {
    const char *label;           /* Its kind; by default that is its function. */
    int priority;                /* A PWQR_PRIORITY_. */
    int flags;                   /* PWQR_SUBMIT_ flags. */
    long delay_ms;               /* It is queued only after this time. */
    long deadline_ms;            /* It is dropped if it waits too long to end within this time. */
    void (*discard)(void *arg);  /* Called in place of the job if that is accepted and never runs. */
};

/* settings is NULL, or keys and values in turn, followed by NULL. */
pwqr_pool *pwqr_pool_create(const char *name, const char *const *settings);
int pwqr_pool_set(pwqr_pool *pool, const char *key, const char *value);
/* how and job may be NULL. A handle that is stored in *job must be detached in the end. */
int pwqr_pool_submit(pwqr_pool *pool, void (*run)(void *arg), void *arg,
                     const struct pwqr_dispatch *how, pwqr_job **job);
int pwqr_pool_wait_idle(pwqr_pool *pool);
int pwqr_pool_shutdown(pwqr_pool *pool, int flags, long timeout_ms);
int pwqr_pool_destroy(pwqr_pool *pool);

int pwqr_job_wait(pwqr_job *job, long timeout_ms); /* Returns 0 if the job has run. */
int pwqr_job_cancel(pwqr_job *job);                /* Returns 1 if that kept it from starting. */
int pwqr_job_detach(pwqr_job *job);                /* Frees the handle. The job goes on. */
int pwqr_job_is_abandoned(void);                   /* In a job: 1 if nobody wants it any more. */
int pwqr_job_report_overload(void);                /* In a job or a gate: the back end refused this call. */

pwqr_gate *pwqr_gate_create(const char *name, const char *const *settings);
int pwqr_gate_set(pwqr_gate *gate, const char *key, const char *value);
int pwqr_gate_enter(pwqr_gate *gate, const char *label, long timeout_ms);
int pwqr_gate_leave(pwqr_gate *gate);
int pwqr_gate_destroy(pwqr_gate *gate);

/* Why this thread's latest failed call failed, or "". See pwqr_last_error(3). */
const char *pwqr_last_error(void);

/* Has each warning passed to log, from any thread, or with NULL dropped. Returns 0, or -1 and sets
 * errno. */
int pwqr_set_log(void (*log)(const char *message, void *context), void *context);

#ifdef __cplusplus
}
#endif

#endif
