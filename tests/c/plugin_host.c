/* Closes a plug-in, and then raises the signal that its pool had. */
#include "check.h"
#include <dlfcn.h>

static int number;

/* On a thread that exits: the C library keeps a plug-in for its pending thread-local destructors. */
static void *call(void *plugin)
{
    int (*use_a_pool)(void) = (int (*)(void))dlsym(plugin, "use_a_pool");
    number = use_a_pool();
    return NULL;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    void *plugin = dlopen(argv[argc - 1], RTLD_NOW);
    CHECK(plugin && pthread_create(&thread, NULL, call, plugin) == 0 && pthread_join(thread, NULL) == 0);
    CHECK(dlclose(plugin) == 0 && raise(number) == 0);
    return 0;
}
