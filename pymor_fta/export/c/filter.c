/* ---- The Kalman filter. Each sensor is in the unit of its noise. ---- */

/* One step of an estimate, without the control and the known loads. */
static void advance(const double *estimate, double *next) {
    multiply(filter_flow, estimate, NULL, next);
    copy(estimate + STATES, ESTIMATES - STATES, next + STATES);
}

/* P = A P A' + Q. It stops being followed once it is steady again. */
static void advance_covariance(fta_state *s) {
    double *covariance = s->covariance, next[ESTIMATES];
    for (int pass = 0; pass < 2; pass++) {
        for (int i = 0; i < ESTIMATES; i++) {
            advance(covariance + i * ESTIMATES, next);
            copy(next, ESTIMATES, covariance + i * ESTIMATES);
        }
        for (int i = 0; i < ESTIMATES; i++)
            for (int j = 0; j < i; j++) {
                double *below = covariance + i * ESTIMATES + j, *above = covariance + j * ESTIMATES + i, old = *below;
                *below = pass ? (old + *above) / 2 : *above;
                *above = pass ? *below : old;
            }
    }
    s->follows_covariance = 0;
    for (int i = 0; i < ESTIMATES; i++) {
        for (int j = 0; j < filter_noise.rows; j++)
            add_row(entry(filter_noise, j, i), filter_noise, j, covariance + i * ESTIMATES);
        double steady = entry(steady_covariance, i, i);
        s->follows_covariance |= fabs(covariance[i * ESTIMATES + i] - steady) > SETTLED * steady;
    }
    if (!isfinite(length(covariance, ESTIMATES * ESTIMATES))) s->follows_covariance = 0;
}

/* No steady gain need be stable while a sensor is missing. So the others correct the estimate one by one. */
static void correct_by_covariance(fta_state *s, const double *readings, double *estimate) {
    double *covariance = s->covariance, spread[ESTIMATES], gain[ESTIMATES];
    if (!s->follows_covariance)
        for (int i = 0; i < ESTIMATES; i++)
            for (int j = 0; j <= i; j++)
                covariance[i * ESTIMATES + j] = covariance[j * ESTIMATES + i] = entry(steady_covariance, i, j);
    for (int sensor = 0; sensor < SENSORS; sensor++) {
        if (isnan(readings[sensor])) continue;
        for (int i = 0; i < ESTIMATES; i++) spread[i] = row_dot(sensors, sensor, covariance + i * ESTIMATES);
        double variance = 1 + row_dot(sensors, sensor, spread);
        for (int i = 0; i < ESTIMATES; i++) gain[i] = spread[i] / variance;
        add(readings[sensor] - row_dot(sensors, sensor, estimate), gain, ESTIMATES, estimate);
        /* Joseph's form keeps it semidefinite. */
        for (int i = 0; i < ESTIMATES; i++) {
            double *row = covariance + i * ESTIMATES;
            add(-gain[i], spread, ESTIMATES, row);
            add(gain[i] - row_dot(sensors, sensor, row), gain, ESTIMATES, row);
        }
    }
    advance_covariance(s);
}

static void start_estimate(fta_state *s) {
    fill(s->estimate, ESTIMATES, 0);
    add_row(1, initial_state, 0, s->estimate);
}

/* Take the estimate over the last step, and correct it by the outputs. */
static void observe(fta_state *s, const double *outputs) {
    double predicted[ESTIMATES], corrected[ESTIMATES], readings[SENSORS], loads[1 + DISTURBANCES + INPUTS] = {1};
    copy(s->estimate, ESTIMATES, predicted);
    if (s->steps) {
        copy(s->disturbance, DISTURBANCES, loads + 1);
        copy(s->previous, INPUTS, loads + 1 + DISTURBANCES);
        advance(s->estimate, predicted);
        multiply(filter_loads, loads, predicted, predicted);
    }
    int is_steady = !s->follows_covariance;
    for (int i = 0; i < SENSORS; i++) {
        readings[i] = outputs && isfinite(outputs[i]) ? outputs[i] / entry(sensor_noise, 0, i) : NAN;
        is_steady &= !isnan(readings[i]);
    }
    copy(predicted, ESTIMATES, corrected);
    if (is_steady)
        for (int i = 0; i < SENSORS; i++)
            add_row(readings[i] - row_dot(sensors, i, predicted), steady_gain, i, corrected);
    else correct_by_covariance(s, readings, corrected);

    if (length(corrected, ESTIMATES) < ABSURD) copy(corrected, ESTIMATES, s->estimate);
    else if (length(predicted, ESTIMATES) < ABSURD) copy(predicted, ESTIMATES, s->estimate);
    else start_estimate(s);
}
