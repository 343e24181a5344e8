/* Assertions for the C tests. */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition)                                                                      \
    do {                                                                                      \
        if (!(condition)) {                                                                   \
            fprintf(stderr, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__, #condition, errno); \
            _exit(1);                                                                         \
        }                                                                                     \
    } while (0)

#define FAILS(call, error) CHECK((call) == -1 && errno == (error))

#define EVENTUALLY(condition)                                            \
    for (time_t began = time(NULL); !(condition); usleep(1000))          \
        CHECK(time(NULL) - began < 60 || !"timed out waiting for " #condition)

#define IN_CHILD(statements)                                     \
    do {                                                         \
        int status;                                              \
        pid_t child = fork();                                    \
        if (child == 0) {                                        \
            statements;                                          \
            _exit(0);                                            \
        }                                                        \
        CHECK(waitpid(child, &status, 0) == child && !status);   \
    } while (0)
