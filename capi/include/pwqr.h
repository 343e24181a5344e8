/* pwqr: regulate the threads of your own job loop. See pwqr_create(3) and pwqr_ctl(3). */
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

/* Why this thread's latest failed call failed, or "". See pwqr_last_error(3). */
const char *pwqr_last_error(void);

/* Has each warning passed to log, from any thread, or with NULL dropped. Returns 0, or -1 and sets
 * errno. */
int pwqr_set_log(void (*log)(const char *message, void *context), void *context);

#ifdef __cplusplus
}
#endif

#endif
