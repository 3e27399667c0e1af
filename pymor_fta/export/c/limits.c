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
    multiply(arguments_by_control, s->data + CONTROL_AT, s->free_arguments, s->arguments);
    for (int k = 0; k < HORIZON; k++) {
        double *nodes = s->nodes + k * NODES * CARRIED, *end = nodes + LAST_NODE * CARRIED, off_chord[CARRIED + 1];
        multiply(to_nodes, s->arguments + k * ARGUMENTS, NULL, nodes);
        copy(s->carried + k * CARRIED, CARRIED, end);
        multiply(limiter, nodes, NULL, s->starts + k * LIMITED);
        s->bulges[k] = 0;
        for (int node = 1; node < LAST_NODE; node++) {
            double share = entry(node_shares, 0, node);
            for (int i = 0; i < CARRIED; i++)
                off_chord[i] = nodes[node * CARRIED + i] - nodes[i] - share * (end[i] - nodes[i]);
            s->bulges[k] = larger(s->bulges[k], length_of_product(gauge, off_chord));
        }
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

/* Add the derivative of that value by the control, times a factor. */
static void add_derivative(double factor, fta_limit limit, double *row) {
    double functional[CARRIED + 1] = {0}, of_arguments[ARGUMENTS + 1] = {0};
    int k = limit.step, j = k * INPUTS + limit.index;
    factor *= sign_of(limit.side);
    if (limit.kind != OF_OUTPUT) {
        row[j] += factor;
        if (limit.kind == OF_CHANGE && k) row[j - INPUTS] -= factor;
        return;
    }
    add_row(factor, limiter, limit.index, functional);
    if (is_inner(limit)) {
        add_transposed(1, block_of(to_nodes, limit.node, CARRIED), functional, of_arguments);
        add_transposed(1, block_of(arguments_by_control, k, ARGUMENTS), of_arguments, row);
    } else add_transposed(1, block_of(carried_by_control, k, CARRIED), functional, row);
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
