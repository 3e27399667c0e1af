/* ---- The window from the estimate. Its control is the move plus the unknown load on the inputs. ---- */

typedef struct {
    const double *targets, *disturbances, *lower, *upper; /* Each is NULL for the model's own. */
    int has_rows;                                         /* Whether they have a row for each step. */
} request;

static double asked(const fta_state *s, const request *r, const double *given, int count, matrix own, int k, int i) {
    return given ? given[r->has_rows * k * count + i] : entry(own, s->steps + k, i);
}

/* Side 0 is minus the lower limit, and side 1 the upper one. */
static double control_bound(const fta_state *s, int side, int k, int i) {
    return entry(control_bounds, s->steps + k, side * INPUTS + i);
}

static double change_limit(const fta_state *s, int side, int k, int i) {
    return entry(change_limits, s->steps + k, side * INPUTS + i);
}

/* What sets the steady input of a step: the final and the tracked targets, the drive, the wish, and the bounds. */
enum {
    PATH_AT = SENSORS, DRIVE_AT = PATH_AT + TRACKED, WISH_AT = DRIVE_AT + 1 + DISTURBANCES,
    BOUNDS_AT = WISH_AT + INPUTS, SETTING = BOUNDS_AT + 2 * INPUTS
};

/* The constant input that misses the targets least, within the bounds. */
static void find_steady_input(const double *setting, double *steady) {
    enum { SIZE = STEADY_UNKNOWNS + 1 };
    double frame[SIZE * SIZE], triangle[SIZE * SIZE], multipliers[SIZE], rooms[SIZE], x[SIZE] = {0}, row[SIZE];
    fta_limit active[SIZE];
    int count, iterations_left = 20 * (SIZE + INPUTS), result = ADDED;
    solver q = {STEADY_UNKNOWNS, &count, &iterations_left, 1e-15, frame, triangle, multipliers, rooms, x, active};
    multiply(steady_input, setting, NULL, steady);
    clear(&q);
    while (result == ADDED) {
        result = ALREADY_KEPT;
        for (int j = 0; j < 2 * INPUTS && result == ALREADY_KEPT; j++) {
            double sign = sign_of(j / INPUTS), room = setting[BOUNDS_AT + j] - sign * steady[j % INPUTS];
            fill(row, SIZE, 0);
            add_row(sign, steady_rows, j % INPUTS, row);
            result = impose(&q, (fta_limit){0, j / INPUTS, 0, 0, j % INPUTS}, row, room, length(x, SIZE));
        }
    }
    if (result != FAILED) multiply(steady_rows, x, steady, steady);
    /* From far outside, that sum has no digits left for an input at its bound. */
    for (int j = 0; j < count && result != FAILED; j++) {
        int side = active[j].side, i = active[j].index;
        steady[i] = sign_of(side) * setting[BOUNDS_AT + side * INPUTS + i];
    }
    for (int i = 0; i < INPUTS; i++)
        steady[i] = clipped(steady[i], -setting[BOUNDS_AT + i], setting[BOUNDS_AT + INPUTS + i]);
}

static void set_targets(fta_state *s, const request *r) {
    const double *biases = s->estimate + BIASES_AT, *input_loads = s->estimate + INPUT_LOADS_AT;
    double setting[SETTING], last[SETTING], aims[CONTROLS];
    for (int i = 0; i < SENSORS; i++)
        setting[i] = s->targets[i] = entry(final_target, 0, i) - PENALISES_FINAL * biases[i];
    setting[DRIVE_AT] = 1;
    for (int k = 0; k < HORIZON; k++) {
        double *aim = aims + k * INPUTS;
        for (int i = 0; i < TRACKED; i++)
            setting[PATH_AT + i] = s->targets[SENSORS + k * TRACKED + i] =
                asked(s, r, r->targets, TRACKED, tracked_path, k, i) - row_dot(tracked_biases, i, biases);
        for (int i = 0; i < DISTURBANCES; i++)
            setting[DRIVE_AT + 1 + i] = s->data[FORECAST_AT + k * DISTURBANCES + i] =
                asked(s, r, r->disturbances, DISTURBANCES, disturbance_path, k, i) + s->estimate[LOADS_AT + i];
        for (int i = 0; i < INPUTS; i++) {
            aim[i] = WEIGHS_RATES_ALONE ? s->previous[i] : entry(control_path, s->steps + k, i);
            setting[WISH_AT + i] = aim[i] + input_loads[i];
            for (int side = 0; side < 2; side++)
                setting[BOUNDS_AT + side * INPUTS + i] = s->bounds[side][k * INPUTS + i];
        }
        if (!HAS_STEADY_INPUT) continue;
        int is_same = k > 0;
        for (int j = 0; j < SETTING; j++) is_same = is_same && last[j] == setting[j], last[j] = setting[j];
        if (is_same) copy(aims + (k - 1) * INPUTS, INPUTS, aim);
        else find_steady_input(setting, aim);
    }
    multiply(to_coordinates, aims, NULL, s->aim);
}

static void set_bounds(fta_state *s) {
    for (int i = 0; i < INPUTS; i++) {
        double load = s->estimate[INPUT_LOADS_AT + i], reach[2];
        for (int side = 0; side < 2; side++) {
            for (int k = 0; k < HORIZON; k++) {
                s->bounds[side][k * INPUTS + i] = control_bound(s, side, k, i) + sign_of(side) * load;
                /* The limit is drawn in by the rounding of its product with the period, and of a change. */
                double change = k || s->has_previous ? change_limit(s, side, k, i) : INFINITY;
                s->changes[side][k * INPUTS + i] = change * (change > 0 ? 1 - 2 * DBL_EPSILON : 1 + 2 * DBL_EPSILON);
            }
            reach[side] = control_bound(s, side, 0, i) + change_limit(s, 1 - side, 0, i);
        }
        /* The nearest previous control from which the rate limits allow a move within the bounds. */
        s->previous[i] = clipped(s->previous[i], -reach[0], reach[1]) + load;
    }
}

/* Whether the control of step k is that of the step before, in a block of moves. */
static int follows_on(int k) { return entry(followers, 0, k) != 0; }

static void pose_window(fta_state *s, const request *r) {
    copy(s->estimate, STATES, s->data);
    s->data[STATES] = 1;
    set_bounds(s);
    set_targets(s, r);
    /* The first step of a block has to keep the bounds of all. */
    for (int j = CONTROLS - 1; j >= INPUTS; j--)
        for (int side = 0; side < 2 && follows_on(j / INPUTS); side++)
            s->bounds[side][j - INPUTS] = smaller(s->bounds[side][j - INPUTS], s->bounds[side][j]);

    multiply(observed_by_data, s->data, NULL, s->free_misses);
    add(-1, s->targets, OBSERVED, s->free_misses);
    for (int j = 0; j < MISSES - OBSERVED; j++)
        s->free_misses[OBSERVED + j] = j < INPUTS && s->has_previous ? -s->previous[j] / FTA_PERIOD : 0;
    multiply(carried_by_data, s->data, NULL, s->free_carried);
    multiply(arguments_by_data, s->data, NULL, s->free_arguments);
    s->followed[0] = NAN;
}

/* The output limits, with the biases and the back-off. If the window is relaxed, the hard ones get a penalty. */
static void set_output_limits(fta_state *s, const request *r) {
    s->has_soft = 0;
    for (int i = 0; i < LIMITED; i++) {
        double bias = row_dot(limited_biases, i, s->estimate + BIASES_AT), penalty = entry(penalties, 0, i);
        int gives_way = s->is_relaxed && isinf(penalty);
        s->penalties[i] = FTA_PERIOD * (gives_way ? RELAXATION : penalty);
        s->has_soft |= !isinf(s->penalties[i]);
        for (int k = 0; k < HORIZON; k++) {
            double lower = asked(s, r, r->lower, LIMITED, lower_limits, k, i), margin = entry(back_off, k, i);
            double upper = asked(s, r, r->upper, LIMITED, upper_limits, k, i);
            double size = larger(isinf(lower) ? 0 : fabs(lower), isinf(upper) ? 0 : fabs(upper));
            /* A plan that ends on its limit would never be proven again. */
            if (gives_way) margin += s->relaxed_room * (size + REACH);
            lower = lower - bias + margin, upper = upper - bias - margin;
            if (lower > upper) lower = upper = (lower + upper) / 2;
            s->limits[0][k * LIMITED + i] = -lower, s->limits[1][k * LIMITED + i] = upper;
        }
    }
}
