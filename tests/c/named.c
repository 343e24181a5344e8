/* One item that never ends, and a log callback that comes back into the library. */
#include "check.h"
#include <pthread_workqueue.h>
#include <pwqr.h>

static void fetch_thumbnail(void *unused)
{
    (void)unused;
    pause();
}

static void on_warning(const char *message, void *unused)
{
    pthread_workqueue_t queue;
    (void)message, (void)unused;
    CHECK(pthread_workqueue_create_np(&queue, NULL) == 0);
    CHECK(pthread_workqueue_additem_np(queue, fetch_thumbnail, NULL, NULL, NULL) == 0);
}

int main(void)
{
    pthread_workqueue_t queue;
    CHECK(pwqr_set_log(on_warning, NULL) == 0);
    CHECK(pthread_workqueue_create_np(&queue, NULL) == 0);
    puts("ready");
    fflush(stdout);
    return getchar() != EOF;
}
