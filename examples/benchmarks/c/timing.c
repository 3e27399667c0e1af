/* Prints what each step of a recorded loop takes: nanoseconds, or instructions on the emulated board.
 * loop.h has STEPS, the function `start`, and the function `step`, which returns zero if all is well. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "loop.h"

#ifdef ON_BOARD
/* Under qemu's -icount shift=0, the board's first timer falls by one for every 40 instructions. */
#define TIMER ((volatile unsigned *)0x40000000)
static double now(void) {
    if (!TIMER[0]) TIMER[2] = TIMER[1] = 0xFFFFFFFF, TIMER[0] = 1;
    return -40.0 * TIMER[1];
}
#else
static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return 1e9 * time.tv_sec + time.tv_nsec;
}
#endif

int main(void) {
    static double costs[STEPS];
    static int results[STEPS];
    start();
    for (int k = 0; k < STEPS; k++) {
        double before = now();
        results[k] = step(k);
        costs[k] = now() - before;
    }
    for (int k = 0; k < STEPS; k++) printf("%.0f %d\n", costs[k], results[k]);
    return 0;
}
