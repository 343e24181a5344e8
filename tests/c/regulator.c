/* pwqr_create and pwqr_ctl: every operation and error. */
#include "check.h"
#include <pwqr.h>
#include <sys/epoll.h>
#include <sys/resource.h>

static int fd, ticket;
static atomic_int stay, entered, returned, outcomes[200];

static int ctl(int op, int val)
{
    return pwqr_ctl(fd, op, val, &ticket);
}

/* Makes one call, records its errno, and stays runnable for as long as it is told to. */
static void *call(void *op)
{
    ctl(PWQR_CTL_REGISTER, 0);
    entered = gettid();
    int error = ctl((int)(long)op, 0) < 0 ? errno : 0;
    outcomes[error]++;
    returned++;
    while (stay)
        sched_yield();
    return NULL;
}

static int asleep(int tid)
{
    char path[64], state = 0;
    snprintf(path, sizeof path, "/proc/self/task/%d/stat", tid);
    FILE *stat = fopen(path, "re");
    CHECK(stat && fscanf(stat, "%*d %*s %c", &state) == 1);
    fclose(stat);
    return state == 'S';
}

static pthread_t threads[16];
static int started;

static void start(int count, long op)
{
    while (count--) {
        entered = 0;
        CHECK(pthread_create(&threads[started++], NULL, call, (void *)op) == 0);
        EVENTUALLY(entered);
        /* Asleep for a while on end, so in the call and not on a lock on the way to it. */
        for (int quiet = 0; op != PWQR_CTL_REGISTER && quiet < 20; usleep(1000))
            quiet = asleep(entered) ? quiet + 1 : 0;
    }
}

static void begin(int concurrency, int flags)
{
    CHECK((fd = pwqr_create(flags)) >= 0);
    CHECK(ctl(PWQR_CTL_SET_CONC, concurrency) > 0);
    stay = 1;
    returned = 0;
    for (int error = 0; error < 200; error++)
        outcomes[error] = 0;
}

static void end(void)
{
    CHECK(close(fd) == 0);
    stay = 0;
    while (started)
        pthread_join(threads[--started], NULL);
}

static int entries(const char *path)
{
    int count = 0;
    DIR *dir = opendir(path);
    while (readdir(dir))
        count++;
    closedir(dir);
    return count;
}

static void flags_and_arguments(void)
{
    FAILS(pwqr_create(1), EINVAL);
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    if (!getenv("ONE_THREAD_AT_A_TIME")) {
        CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, limit.rlim_max}) == 0);
        FAILS(pwqr_create(0), EMFILE);
        CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    }
    begin(3, 0);
    CHECK(!(fcntl(fd, F_GETFD) & FD_CLOEXEC) && !(fcntl(fd, F_GETFL) & O_NONBLOCK));
    end();
    CHECK((fd = pwqr_create(PWQR_FL_CLOEXEC | PWQR_FL_NONBLOCK)) >= 0);
    CHECK(fcntl(fd, F_GETFD) & FD_CLOEXEC && fcntl(fd, F_GETFL) & O_NONBLOCK);

    int automatic = ctl(PWQR_CTL_GET_CONC, 0), value;
    CHECK(automatic >= 1 && automatic <= sysconf(_SC_NPROCESSORS_ONLN));
    CHECK(ctl(PWQR_CTL_SET_CONC, 7) == automatic && ctl(PWQR_CTL_SET_CONC, -1) == 7);
    CHECK(ctl(PWQR_CTL_SET_CONC, 0) == automatic);
    FAILS(ctl(8, 0), EINVAL);
    FAILS(ctl(PWQR_CTL_WAKE, -1), EINVAL);
    FAILS(ctl(PWQR_CTL_WAIT, 1), EWOULDBLOCK);
    if (!getenv("ONE_THREAD_AT_A_TIME")) { /* Valgrind would rightly object to these addresses. */
        FAILS(pwqr_ctl(fd, PWQR_CTL_WAIT, 0, NULL), EFAULT);
        FAILS(pwqr_ctl(fd, PWQR_CTL_WAIT, 0, (void *)64), EFAULT);
    }
    FAILS(pwqr_ctl(fd, PWQR_CTL_WAIT, 0, (char *)outcomes + 1), EINVAL);
    CHECK(ctl(PWQR_CTL_UNREGISTER, 0) == 0 && ctl(PWQR_CTL_WAKE, 1) == 0);
    FAILS(read(fd, &value, sizeof value), EAGAIN);
    FAILS(write(fd, &automatic, sizeof automatic), EBADF);
    end();
}

static void descriptors(void)
{
    begin(5, 0);
    int copy = dup(fd), other[2];
    FAILS(pwqr_ctl(-1, PWQR_CTL_GET_CONC, 0, NULL), EBADF);
    CHECK(pipe(other) == 0 && dup2(other[0], fd) == fd);
    FAILS(ctl(PWQR_CTL_GET_CONC, 0), EBADF);
    CHECK(pwqr_ctl(copy, PWQR_CTL_GET_CONC, 0, NULL) == 5);
    IN_CHILD({
        FAILS(pwqr_ctl(copy, PWQR_CTL_GET_CONC, 0, NULL), EBADF);
        begin(2, 0);
        CHECK(ctl(PWQR_CTL_GET_CONC, 0) == 2);
        execlp("true", "true", NULL);
    });
    close(other[0]), close(other[1]), close(fd), close(copy);
}

static void quarantine(void)
{
    begin(2, 0);
    start(5, PWQR_CTL_WAIT);
    CHECK(ctl(PWQR_CTL_WAKE, 4) == 2);
    EVENTUALLY(outcomes[0] == 2);
    for (int released = 1; released <= 3; released++) {
        usleep(50000);
        CHECK(ctl(PWQR_CTL_WAKE, 4) == 0);
        EVENTUALLY(outcomes[EDQUOT] == released);
        CHECK(returned == 2 + released);
    }
    end();
}

static void overcommitting_wake_and_close(void)
{
    begin(1, 0);
    start(1, PWQR_CTL_WAIT);
    start(2, PWQR_CTL_PARK);
    CHECK(ctl(PWQR_CTL_WAKE_OC, 9) == 3);
    EVENTUALLY(outcomes[0] == 1 && outcomes[EDQUOT] == 2);
    start(1, PWQR_CTL_WAIT);
    start(2, PWQR_CTL_PARK);
    end();
    CHECK(outcomes[EBADFD] == 3);
}

static void ignore(int number)
{
    (void)number;
}

static void interruption(void)
{
    struct sigaction action = {.sa_handler = ignore};
    sigaction(SIGUSR1, &action, NULL);
    begin(1, 0);
    start(1, PWQR_CTL_WAIT);
    start(1, PWQR_CTL_PARK);
    EVENTUALLY(pthread_kill(threads[1], SIGUSR1) == 0 && outcomes[EINTR] == 1);
    EVENTUALLY(pthread_kill(threads[0], SIGUSR1) == 0 && outcomes[EINTR] == 2);
    end();
}

static void *work_until_told(void *unused)
{
    while (stay && ctl(PWQR_CTL_SHOULD_PARK, 0) == 0) {
    }
    returned++;
    return unused;
}

static void automatic(void)
{
    begin(0, PWQR_FL_AUTO);
    CHECK(ctl(PWQR_CTL_SHOULD_PARK, 0) == 0 && ctl(PWQR_CTL_UNREGISTER, 0) == 0);
    int cpus = ctl(PWQR_CTL_GET_CONC, 0);
    if (cpus + 1 <= (int)(sizeof threads / sizeof *threads)) {
        /* The flag tells one thread too many to park. */
        while (started <= cpus)
            CHECK(pthread_create(&threads[started++], NULL, work_until_told, NULL) == 0);
        EVENTUALLY(returned >= 1);
        end();

        /* A wake that falls short is served once a thread has left. */
        begin(0, PWQR_FL_AUTO);
        start(cpus + 1, PWQR_CTL_WAIT);
        CHECK(ctl(PWQR_CTL_WAKE, cpus + 1) == cpus);
        stay = 0;
        EVENTUALLY(outcomes[0] == cpus + 1);
    }
    end();
}

static void reading_and_polling(void)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLOUT};
    int excess, epoll = epoll_create1(0);
    begin(1, 0);
    CHECK(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) == 0 && epoll_wait(epoll, &event, 1, 0) == 0);
    start(3, PWQR_CTL_REGISTER);
    EVENTUALLY(read(fd, &excess, sizeof excess) == sizeof excess && excess == 2);
    CHECK(epoll_wait(epoll, &event, 1, 60000) == 1 && event.events == EPOLLIN);
    stay = 0;
    EVENTUALLY(epoll_wait(epoll, &event, 1, 0) == 0);
    close(epoll);
    end();
}

int main(void)
{
    int fds = entries("/proc/self/fd"), tasks = entries("/proc/self/task");
    flags_and_arguments();
    descriptors();
    interruption();
    overcommitting_wake_and_close();
    if (!getenv("ONE_THREAD_AT_A_TIME")) {
        quarantine();
        automatic();
        reading_and_polling();
    }
    EVENTUALLY(entries("/proc/self/task") == tasks && entries("/proc/self/fd") == fds);
    return 0;
}
