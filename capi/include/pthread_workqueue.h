/* libpwq's interface on pwqr's pool: compile against this header and link with -lpwqr.
 * Functions that return int give 0 or a positive error number, and leave errno alone;
 * pwqr_last_error, in pwqr.h, says why. Items run with every signal blocked, except those of their
 * own faults, so a program may set up sigwait at any time. */
#ifndef PWQR_PTHREAD_WORKQUEUE_H
#define PWQR_PTHREAD_WORKQUEUE_H

#ifdef __cplusplus
extern "C" {
#endif

typedef struct _pthread_workqueue *pthread_workqueue_t;
typedef void *pthread_workitem_handle_t;

/* Use the functions below rather than the fields. */
typedef struct {
    unsigned int sig;
    int queueprio;
    int overcommit;
    unsigned int pad[13];
} pthread_workqueue_attr_t;

/* An item starts only when no item of a higher level is queued. */
#define WORKQ_HIGH_PRIOQUEUE    0
#define WORKQ_DEFAULT_PRIOQUEUE 1
#define WORKQ_LOW_PRIOQUEUE     2
#define WORKQ_BG_PRIOQUEUE      3
/* For libdispatch. These are the same levels as WORKQ_BG_PRIOQUEUE and WORKQ_HIGH_PRIOQUEUE. */
#define WORKQ_BG_PRIOQUEUE_CONDITIONAL   4
#define WORKQ_HIGH_PRIOQUEUE_CONDITIONAL 5

/* Starts the pool. Optional: creating a queue does the same. */
int pthread_workqueue_init_np(void);

/* Creates a queue, which lasts as long as the process. attr may be NULL. */
int pthread_workqueue_create_np(pthread_workqueue_t *workqp, const pthread_workqueue_attr_t *attr);

/* Queues func(arg), and never waits: max-queued does not apply. Where they are not NULL, *handlep
 * gets a token that identifies the item and *gencountp gets 0. func must return: it may not throw
 * or call pthread_exit. */
int pthread_workqueue_additem_np(pthread_workqueue_t workq, void (*func)(void *), void *arg,
                                 pthread_workitem_handle_t *handlep, unsigned int *gencountp);

int pthread_workqueue_attr_init_np(pthread_workqueue_attr_t *attr);
int pthread_workqueue_attr_destroy_np(pthread_workqueue_attr_t *attr);
int pthread_workqueue_attr_getqueuepriority_np(const pthread_workqueue_attr_t *attr, int *qpriop);
int pthread_workqueue_attr_setqueuepriority_np(pthread_workqueue_attr_t *attr, int qprio);

/* Each item of an overcommit queue gets a thread at once, however many are running. */
int pthread_workqueue_attr_getovercommit_np(const pthread_workqueue_attr_t *attr, int *ocommp);
int pthread_workqueue_attr_setovercommit_np(pthread_workqueue_attr_t *attr, int ocomm);

/* Counts idle threads above the minimum: key is "idle", "ocomm_idle" for the overcommit queues,
 * or "combined_idle". Any other key gives 0. */
unsigned long pthread_workqueue_peek_np(const char *key);

/* Between these two calls items are accepted, but none starts. This is stricter than libpwq,
 * which only stops adding threads: do not wait for an item in between. */
void pthread_workqueue_suspend_np(void);
void pthread_workqueue_resume_np(void);

/* Has the pool look at once whether it needs another thread. It would soon do so by itself. */
void pthread_workqueue_signal_np(void);

#ifdef __cplusplus
}
#endif

#endif
