/* ---- The optimal control of a window. Nothing rests on its accuracy. ----
 *
 * In the unknowns, the cost is half the squared distance to the `unlimited` point. Limits join the solver as they are
 * violated. Soft ones make the cost piecewise quadratic, and Newton's method minimises that.
 */

enum { MOST_NEWTON_STEPS = 100, LINE_BISECTIONS = 56, EXCESS_BISECTIONS = 10, MOST_FRAME_AGE = 10000 };

/* Neighbours in a mesh give nearly the same row. So the outputs are searched in at most 24 runs. */
enum { RUN_LENGTH = LIMITED / 24 + 1, RUNS = (LIMITED - 1 + !LIMITED) / RUN_LENGTH + 1 };

/* A smaller violation is rounding, against the size of the unknowns. */
static const double VIOLATED = 1e-13;
/* The frame lasts for many steps, and gathers rounding up to about this. */
static const double DEPENDENT = 1e-11;

/* If the rates have a weight, a window without a previous control has another Hessian. */
static matrix to_control(const fta_state *s) { return s->has_previous ? controls : first_controls; }
static matrix to_misses(const fta_state *s) { return s->has_previous ? images : first_images; }

static solver solver_of(fta_state *s, double *rooms, double *step) {
    return (solver){UNKNOWNS, &s->active_count, &s->iterations_left, DEPENDENT, s->frame, s->triangle, s->multipliers,
                    rooms, step, s->active};
}

static void start_cold(fta_state *s) {
    solver q = solver_of(s, NULL, NULL);
    clear(&q);
    for (int j = 0; j < ENDS; j++) s->pressed[j] = 0;
    s->frame_age = 0;
}

/* It returns whether the cost is finite. */
static int find_unlimited(fta_state *s) {
    double weighted[MISSES], pull[CONTROLS] = {0};
    multiply(weight, s->free_misses, NULL, weighted);
    add_transposed(1, to_coordinates, s->aim, pull);
    fill(s->unlimited, UNKNOWNS, 0);
    add_transposed(1, to_control(s), pull, s->unlimited);
    add_transposed(-1, to_misses(s), weighted, s->unlimited);
    return isfinite(length(s->unlimited, UNKNOWNS));
}

/* The control and the ends of the steps at the point, or so far from it. */
static void follow(fta_state *s, const double *step) {
    double point[UNKNOWNS];
    for (int j = 0; j < UNKNOWNS; j++) point[j] = s->point[j] + (step ? step[j] : 0);
    multiply(to_control(s), point, NULL, s->data + CONTROL_AT);
    follow_ends(s->data + CONTROL_AT, s->free_carried, s->carried, s->ends);
}

static void row_of(const fta_state *s, fta_limit limit, double *row) {
    double derivative[CONTROLS] = {0};
    add_derivative(1, limit, 0, derivative);
    fill(row, UNKNOWNS, 0);
    add_transposed(1, to_control(s), derivative, row);
}

typedef struct {
    fta_limit limit;
    double excess, distance; /* The second is about the way to the limit in the unknowns. */
} violation;

static inline void consider(const fta_state *s, fta_limit limit, violation *worst) {
    double most = allowed(s, limit), excess = value_of(s, limit) - most;
    if (!(excess > 0)) return;
    double row_length = entry(limit.kind == OF_OUTPUT ? output_lengths : input_lengths, 0, limit.index);
    double distance = (excess - ROUNDING * fabs(most)) / row_length;
    if (distance > worst->distance) *worst = (violation){limit, excess, distance};
}

/* The worst violation of each run in step k, `inside` it or elsewhere. The inputs count with the first run. */
static void find_worst(const fta_state *s, int k, int inside, violation *worst) {
    double width = inside ? largest(s->widths + k * NODES, NODES) : 0;
    for (int side = 0; side < 2; side++) {
        for (int i = 0; i < INPUTS && !inside; i++) {
            if (!follows_on(k)) consider(s, (fta_limit){OF_INPUT, side, k, 0, i}, worst);
            if (LIMITS_RATES) consider(s, (fta_limit){OF_CHANGE, side, k, 0, i}, worst);
        }
        for (int i = 0; i < LIMITED; i++) {
            violation *of_run = worst + i / RUN_LENGTH;
            if (!is_hard(s, i)) continue;
            if (!inside) consider(s, (fta_limit){OF_OUTPUT, side, k, LAST_NODE, i}, of_run);
            else if (outer_reach(s, side, k, i, width) + s->drawn[k * LIMITED + i] > s->limits[side][k * LIMITED + i])
                for (int node = 0; node < LAST_NODE; node++)
                    consider(s, (fta_limit){OF_OUTPUT, side, k, node, i}, of_run);
        }
    }
}

/* Impose the worst violation of each step and run, the worst of all first. */
static int impose_violated(fta_state *s, const solver *q, int inside) {
    violation worst[HORIZON * RUNS];
    double seen_at[UNKNOWNS], row[UNKNOWNS], scale = length(s->point, UNKNOWNS) + length(q->x, UNKNOWNS);
    int result = ALREADY_KEPT;
    copy(q->x, UNKNOWNS, seen_at);
    for (int j = 0; j < HORIZON * RUNS; j++) worst[j] = (violation){{0, 0, 0, 0, 0}, 0, VIOLATED * scale};
    for (int k = 0; k < HORIZON; k++) find_worst(s, k, inside, worst + k * RUNS);
    for (;;) {
        violation *next = NULL;
        for (int j = 0; j < HORIZON * RUNS; j++)
            if (worst[j].excess > 0 && (!next || worst[j].distance > next->distance)) next = worst + j;
        if (!next) return result;
        row_of(s, next->limit, row);
        int own = impose(q, next->limit, row, dot(row, seen_at, UNKNOWNS) - next->excess, scale);
        if (own == FAILED) return FAILED;
        if (own == ADDED) result = ADDED, s->frame_age++;
        next->excess = 0;
    }
}

/* Whether the frame has the curvature of just those soft limits that are violated, if the outputs are `moved`. */
static int has_curvature(const fta_state *s, const double *moved) {
    for (int k = 0, j = 0; k < HORIZON && s->has_soft; k++)
        for (int i = 0; i < LIMITED; i++, j++) {
            double multiplier = soft_multiplier(s, k, i, moved ? moved[j] : 0);
            if (s->pressed[j] != (multiplier > 0) - (multiplier < 0)) return 0;
        }
    return 1;
}

static void renew_frame(fta_state *s, const solver *q) {
    start_cold(s);
    for (int k = 0; k < HORIZON; k++)
        for (int i = 0; i < LIMITED; i++) {
            double multiplier = soft_multiplier(s, k, i, 0), row[UNKNOWNS];
            if (multiplier == 0) continue;
            s->pressed[k * LIMITED + i] = multiplier > 0 ? 1 : -1;
            row_of(s, (fta_limit){OF_OUTPUT, 1, k, LAST_NODE, i}, row);
            add_curvature(q, s->penalties[i], row);
        }
}

/* The step from the point to the minimiser of the cost's present piece. It returns whether there is one. */
static int find_step(fta_state *s, double *step) {
    double rooms[UNKNOWNS], gradient[UNKNOWNS], pressure[CONTROLS] = {0};
    solver q = solver_of(s, rooms, step);
    /* Each update adds a little rounding to the frame. */
    if (s->frame_age > MOST_FRAME_AGE || !has_curvature(s, NULL)) renew_frame(s, &q);
    for (int j = 0; j < UNKNOWNS; j++) gradient[j] = s->point[j] - s->unlimited[j];
    add_soft_pressure(s, pressure);
    add_transposed(1, to_control(s), pressure, gradient);
    if (holds_inside(s)) follow_inside(s);
    for (int j = 0; j < s->active_count; j++) rooms[j] = allowed(s, s->active[j]) - value_of(s, s->active[j]);
    restart(&q, gradient);

    int result = ADDED;
    while (result == ADDED) {
        follow(s, step);
        result = impose_violated(s, &q, 0);
        if (result != ALREADY_KEPT || !holds_inside(s)) continue;
        follow_inside(s);
        result = impose_violated(s, &q, 1);
    }
    return result != FAILED && isfinite(length(step, UNKNOWNS));
}

/* The cost is convex along a step, so its slope has one zero. */
static double best_share(const fta_state *s, const double *step) {
    double low = 0, high = 1, curvature = dot(step, step, UNKNOWNS);
    double first_slope = dot(s->point, step, UNKNOWNS) - dot(s->unlimited, step, UNKNOWNS);
    for (int count = 0; count < LINE_BISECTIONS; count++) {
        double share = (low + high) / 2, slope = first_slope + share * curvature;
        for (int k = 0, j = 0; k < HORIZON; k++)
            for (int i = 0; i < LIMITED; i++, j++) slope += soft_multiplier(s, k, i, share * s->moved[j]) * s->moved[j];
        *(slope < 0 ? &low : &high) = share;
    }
    return low > 0 ? high : 0;
}

/* Move the point to the minimiser under the limits as they are `allowed`. It returns whether there is one. */
static int optimize(fta_state *s) {
    double step[UNKNOWNS], change[CONTROLS];
    /* The last optimum is the start, unless its rounding would swamp this one. */
    if (!(length(s->point, UNKNOWNS) <= 100 * length(s->unlimited, UNKNOWNS))) fill(s->point, UNKNOWNS, 0);
    follow(s, NULL);
    /* The steps add to these. A huge penalty would amplify the rounding of the outputs. */
    for (int side = 0; side < 2 && s->has_soft; side++)
        for (int j = 0; j < ENDS; j++) s->excesses[side][j] = sign_of(side) * s->ends[j] - s->limits[side][j];
    for (int count = 0, settled = 0; count < MOST_NEWTON_STEPS && settled < 2; count++) {
        if (s->iterations_left-- <= 0 || !find_step(s, step)) {
            start_cold(s);
            return 0;
        }
        if (!s->has_soft) {
            add(1, step, UNKNOWNS, s->point);
            break;
        }
        multiply(to_control(s), step, NULL, change);
        follow_ends(change, NULL, s->carried, s->moved);
        /* The first step reaches the hard limits. One more on the final piece removes the errors of the frame. */
        settled = has_curvature(s, s->moved) ? settled + 1 : 0;
        double share = settled || !count ? 1 : best_share(s, step);
        add(share, step, UNKNOWNS, s->point);
        for (int side = 0; side < 2; side++) add(sign_of(side) * share, s->moved, ENDS, s->excesses[side]);
        follow(s, NULL);
        if (share == 0) break;
    }
    return 1;
}

/* Inside the first exact step, an output may stay as far out as it starts, and `more` of its scale. */
static int optimize_excused(fta_state *s, double more) {
    if (holds_inside(s)) {
        double start[CARRIED + 1];
        multiply(block_of(to_nodes, 0, CARRIED), s->free_arguments, NULL, start);
        for (int i = 0; i < LIMITED; i++) {
            double scale = entry(rest_scales, 0, i), room = s->first_share * s->drawn[i] + s->widths[0] * scale;
            for (int side = 0; side < 2; side++)
                s->excused[side][i] =
                    larger(0, sign_of(side) * row_dot(limiter, i, start) + room - s->limits[side][i]) + more * scale;
        }
    }
    return optimize(s);
}

/* If the start alone does not explain an excess inside the first step, all outputs get the least that does. */
static int optimize_from_any_start(fta_state *s) {
    if (optimize_excused(s, 0)) return 1;
    if (!holds_inside(s) || !optimize_excused(s, INFINITY)) return 0;
    double low = 0, high = 0;
    for (int side = 0; side < 2; side++)
        for (int i = 0; i < LIMITED; i++) {
            double excess = outer_reach(s, side, 0, i, largest(s->widths, NODES)) + s->drawn[i] - s->limits[side][i];
            if (is_hard(s, i)) high = larger(high, excess / entry(rest_scales, 0, i));
        }
    for (int count = 0; count < EXCESS_BISECTIONS; count++) {
        double middle = (low + high) / 2;
        *(optimize_excused(s, middle) ? &high : &low) = middle;
    }
    return optimize_excused(s, high);
}
