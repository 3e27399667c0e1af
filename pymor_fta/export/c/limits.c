/* ---- The limits: their values under a control, and their rows. ----
 *
 * The `limiter` takes what is *carried* to the limited outputs. That is the state for a region, and else those outputs.
 * In exact steps, the nodes of a step are Bernstein coefficients, and its last node is its end.
 */

enum { OF_INPUT, OF_CHANGE, OF_OUTPUT, LAST_NODE = NODES - 1 };

static int is_hard(const fta_state *s, int output) { return isinf(s->penalties[output]) != 0; }
static int holds_inside(const fta_state *s) { return NODES > 1 && !s->is_relaxed; }
static int is_inner(fta_limit limit) { return limit.kind == OF_OUTPUT && limit.node < LAST_NODE; }

/* The limited outputs at the ends of the steps. Without `free`, only what the control adds to them. */
static void follow_ends(const double *control, const double *free, double *carried, double *ends) {
    multiply(carried_by_control, control, free, carried);
    for (int k = 0; k < HORIZON; k++) multiply(limiter, carried + k * CARRIED, NULL, ends + k * LIMITED);
}

/* The nodes, after the ends. No output leaves the chord of a step by more than its scale times the bulge. */
static void follow_inside(fta_state *s) {
    const double *control = s->data + CONTROL_AT;
    int same = 0;
    while (same < CONTROLS && s->followed[same] == control[same]) same++;
    copy(control, CONTROLS, s->followed);
    for (int k = same / INPUTS; k < HORIZON; k++) {
        double *arguments = s->arguments + k * ARGUMENTS;
        multiply(block_of(arguments_by_control, k, ARGUMENTS), control, s->free_arguments + k * ARGUMENTS, arguments);
        s->bulges[k] = length_of_product(bulge_root, arguments);
    }
    /* The table of one node stays in the cache for all steps. */
    for (int node = 0; node < LAST_NODE; node++)
        for (int k = same / INPUTS; k < HORIZON; k++) {
            double *carried = s->nodes + (k * NODES + node) * CARRIED;
            multiply(block_of(to_nodes, node, CARRIED), s->arguments + k * ARGUMENTS, NULL, carried);
            if (!node) multiply(limiter, carried, NULL, s->starts + k * LIMITED);
        }
}

static double largest(const double *x, int count) {
    double most = 0;
    for (int i = 0; i < count; i++) most = larger(most, x[i]);
    return most;
}

/* A quick bound on all nodes of an output in step k, times the sign of a side. They count with the `width`. */
static double outer_reach(const fta_state *s, int side, int k, int i, double width) {
    double edge = larger(sign_of(side) * s->starts[k * LIMITED + i], sign_of(side) * s->ends[k * LIMITED + i]);
    return edge + entry(rest_scales, 0, i) * (s->bulges[k] + width);
}

/* Times the sign of its side, so that each limit is an upper one. */
static inline double value_of(const fta_state *s, fta_limit limit) {
    const double *control = s->data + CONTROL_AT;
    int k = limit.step, i = limit.index, j = k * INPUTS + i;
    double sign = sign_of(limit.side);
    if (limit.kind == OF_INPUT) return sign * control[j];
    if (limit.kind == OF_CHANGE) return sign * (control[j] - (k ? control[j - INPUTS] : s->previous[i]));
    if (!is_inner(limit)) return sign * s->ends[k * LIMITED + i];
    return sign * row_dot(limiter, i, s->nodes + (k * NODES + limit.node) * CARRIED);
}

/* What the solver has to keep that value below. A start that is excused has no limit. */
static inline double allowed(const fta_state *s, fta_limit limit) {
    int k = limit.step, i = limit.index, side = limit.side;
    if (limit.kind != OF_OUTPUT) return (limit.kind == OF_INPUT ? s->bounds : s->changes)[side][k * INPUTS + i];
    double most = s->limits[side][k * LIMITED + i], drawn = s->drawn[k * LIMITED + i];
    if (NODES > 1) most -= s->widths[k * NODES + limit.node] * entry(rest_scales, 0, i);
    if (k || !is_inner(limit)) return most - drawn;
    return !limit.node && s->excused[side][i] > 0 ? INFINITY : most - s->first_share * drawn + s->excused[side][i];
}

/* Add the derivative of that value by the control, times a factor. `at_node`, it is that of the output itself where
 * an inner node is, and not of the Bernstein coefficient. */
static void add_derivative(double factor, fta_limit limit, int at_node, double *row) {
    int k = limit.step, j = k * INPUTS + limit.index;
    factor *= sign_of(limit.side);
    if (limit.kind != OF_OUTPUT) {
        row[j] += factor;
        if (limit.kind == OF_CHANGE && k) row[j - INPUTS] -= factor;
        return;
    }
    double functional[CARRIED + 1] = {0}, of_arguments[ARGUMENTS + 1] = {0};
    add_row(factor, limiter, limit.index, functional);
    for (int node = 0; node < NODES; node++) {
        double share = at_node ? entry(node_values, limit.node, node) : node == limit.node;
        if (share == 0) continue;
        if (node < LAST_NODE) add_transposed(share, block_of(to_nodes, node, CARRIED), functional, of_arguments);
        else add_transposed(share, block_of(carried_by_control, k, CARRIED), functional, row);
    }
    add_transposed(1, block_of(arguments_by_control, k, ARGUMENTS), of_arguments, row);
}

/* The multiplier of a soft limit, if its output moves by so much. It is positive at the upper side. */
static double soft_multiplier(const fta_state *s, int k, int i, double move) {
    if (is_hard(s, i)) return 0;
    int j = k * LIMITED + i;
    return s->penalties[i] * (larger(0, s->excesses[1][j] + move) - larger(0, s->excesses[0][j] - move));
}

/* Add the derivative of the cost of the soft limits by the control. */
static void add_soft_pressure(const fta_state *s, double *pressure) {
    for (int k = 0; k < HORIZON && s->has_soft; k++) {
        double functional[CARRIED + 1] = {0};
        for (int i = 0; i < LIMITED; i++) add_row(soft_multiplier(s, k, i, 0), limiter, i, functional);
        add_transposed(1, block_of(carried_by_control, k, CARRIED), functional, pressure);
    }
}
