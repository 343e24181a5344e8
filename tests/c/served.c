/* Five threads wait on a regulator. Each line of input is answered with its concurrency. */
#include "check.h"
#include <pwqr.h>

static int fd, ticket;

static void *wait_for_work(void *unused)
{
    pwqr_ctl(fd, PWQR_CTL_WAIT, 0, &ticket);
    return unused;
}

int main(void)
{
    pthread_t thread;
    CHECK((fd = pwqr_create(0)) >= 0);
    for (int i = 0; i < 5; i++)
        pthread_create(&thread, NULL, wait_for_work, NULL);
    puts("ready");
    while (fflush(stdout) == 0 && getchar() == '\n')
        printf("%d\n", pwqr_ctl(fd, PWQR_CTL_GET_CONC, 0, NULL));
    return 0;
}
