/* The signal delivered to the process: through a signalfd, and to a handler that sets a flag. */
#include "check.h"
#include <pwqr.h>
#include <sys/signalfd.h>

static int fd;
static atomic_int flag, parked;

static void raise_flag(int number)
{
    flag = number != 0;
}

static void *job_loop(void *unused)
{
    CHECK(pwqr_ctl(fd, PWQR_CTL_REGISTER, 0, NULL) == 0);
    for (;; sched_yield()) {
        if (flag && atomic_exchange(&flag, 0)) {
            parked++;
            pwqr_ctl(fd, PWQR_CTL_PARK, 0, NULL);
            parked--;
        }
    }
    return unused;
}

int main(void)
{
    sigset_t only;
    pthread_t thread;
    struct signalfd_siginfo info;

    sigemptyset(&only);
    sigaddset(&only, SIGRTMIN + 3);
    pthread_sigmask(SIG_BLOCK, &only, NULL);
    setenv("PWQR_SIGNAL", "RTMIN+3", 1);
    setenv("PWQR_SIGNAL_DELIVERY", "process", 1);
    CHECK((fd = pwqr_create(0)) >= 0 && pwqr_ctl(fd, PWQR_CTL_SET_CONC, 1, NULL) > 0);
    for (int i = 0; i < 4; i++)
        pthread_create(&thread, NULL, job_loop, NULL);

    int signals = signalfd(-1, &only, 0);
    EVENTUALLY(read(signals, &info, sizeof info) == sizeof info && info.ssi_int == 3);
    CHECK(info.ssi_code == SI_QUEUE);

    struct sigaction action = {.sa_handler = raise_flag};
    sigaction(SIGRTMIN + 3, &action, NULL);
    pthread_sigmask(SIG_UNBLOCK, &only, NULL);
    EVENTUALLY(parked == 3);
    return 0;
}
