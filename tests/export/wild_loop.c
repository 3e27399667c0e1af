/* Steps a regulator with ordinary, huge and void arguments. Their arrays have exactly the stated sizes. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "regulator.h"

static double *draw(int count, double middle) {
    static const double wild[] = {NAN, INFINITY, -INFINITY, 1e308, -1e308, 1e150, -1e40, 1e8, 1e-310, 0};
    if (rand() % 2) return NULL;
    double *values = malloc((size_t)count * sizeof *values);
    for (int i = 0; i < count; i++) values[i] = middle + rand() / (double)RAND_MAX - 0.5;
    if (count && rand() % 12 == 0) values[rand() % count] = wild[rand() % 10];
    return values;
}

int main(void) {
    enum { K = REGULATOR_HORIZON };
    regulator_state *state = malloc(sizeof *state);
    int counts[4] = {0};
    for (int k = 0; k < 300; k++) {
        int rows = k % 2 ? K : 1;
        double *given[] = {draw(REGULATOR_SENSORS, 0.3), draw(rows * REGULATOR_TARGETS, 1),
                           draw(rows * REGULATOR_DISTURBANCES, 0), draw(K * REGULATOR_LIMITED, -0.6),
                           draw(K * REGULATOR_LIMITED, 1.2), draw(REGULATOR_INPUTS, 1)};
        double control[REGULATOR_INPUTS], bound;
        if (k % 10 == 0) regulator_init(state);
        int status = k % 2 ? regulator_step_ahead(state, given[0], given[1], given[2], given[3], given[4], given[5],
                                                  control, &bound)
                           : regulator_step(state, given[0], given[1], given[2], control, &bound);
        counts[status]++;
        for (int i = 0; i < REGULATOR_INPUTS; i++)
            if (!isfinite(control[i]) || !(bound > 0) || (status == REGULATOR_CERTIFIED && isinf(bound))) return 1;
        for (int j = 0; j < 6; j++) free(given[j]);
    }
    free(state);
    puts("all moves were finite");
    return counts[REGULATOR_CERTIFIED] < 30;
}
