/* Reading a mapped file raises SIGBUS if the file has shrunk or its disk has failed. This makes that an error. */

#include <setjmp.h>
#include <signal.h>

static __thread sigjmp_buf *volatile way_out;
static struct sigaction usual_action;
static int n_watchers;

static void on_bus_error(int number) {
    if (way_out) siglongjmp(*way_out, 1);
    /* The fault is not ours. It comes again on return, and goes to the usual handler. */
    sigaction(number, &usual_action, NULL);
}

/* These two are called with the GIL held, which guards the count. */
static void start_watching(void) {
    struct sigaction action = {.sa_handler = on_bus_error, .sa_flags = SA_NODEFER};
    if (!n_watchers++) sigaction(SIGBUS, &action, &usual_action);
}

static void stop_watching(void) {
    if (!--n_watchers) sigaction(SIGBUS, &usual_action, NULL);
}

/* Do some work, and tell if it came to its end. */
static int survives(void (*work)(void *), void *job) {
    sigjmp_buf here;
    if (sigsetjmp(here, 0)) {
        way_out = NULL;
        return 0;
    }
    way_out = &here;
    work(job);
    way_out = NULL;
    return 1;
}
