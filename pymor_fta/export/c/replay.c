$mark. It replays a loop that Python has recorded, and compares each move.
 *
 *     cc -std=c99 -O2 $name.c ${name}_example.c -lm && ./a.out
 *
 * Run it with the compiler and the options of your product, and on its board. It returns 0 if all steps agree.
 */
#include "$name.h"

#include <math.h>
#include <stdio.h>

static const struct {
    double outputs[FTA_SENSORS], control[FTA_INPUTS];
    double tolerance[FTA_INPUTS]; /* For moves without a bound. */
    double per_bound[FTA_INPUTS]; /* The most that an input differs between two plans at the distance one. */
    double bound, most_bound;
    int status;
} record[] = {
$record
};

int main(void) {
    static fta_state state;
    const int steps = (int)(sizeof record / sizeof *record);
    int failures = 0;
    fta_init(&state);
    for (int k = 0; k < steps; k++) {
        double control[FTA_INPUTS], bound;
        /* The recorded plant has had Python's moves. Where it gets these ones, fta_step is enough. */
        const double *applied = k ? record[k - 1].control : NULL;
        int status = fta_step_ahead(&state, record[k].outputs, NULL, NULL, NULL, NULL, applied, control, &bound);

        int agrees = status == record[k].status && bound <= record[k].most_bound;
        for (int i = 0; i < FTA_INPUTS; i++) {
            double by_bounds = record[k].per_bound[i] * (bound + record[k].bound);
            double tolerance = isfinite(by_bounds) ? by_bounds : record[k].tolerance[i];
            agrees &= fabs(control[i] - record[k].control[i]) <= tolerance;
        }
        if (agrees) continue;
        failures++;
        printf("step %d: status %d, bound %g and first input %.9g, but Python has %d, %g and %.9g\n", k, status, bound,
               control[0], record[k].status, record[k].bound, record[k].control[0]);
    }
    printf("%d of %d steps agree with Python\n", steps - failures, steps);
    return failures > 0;
}
