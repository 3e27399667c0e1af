/* ---- The proof of the hard limits, and the bound. They take any control and any multipliers. ---- */

/* Put the control within its bounds exactly, and within its rate limits up to a *drift* for each input. It returns
 * whether that is mere rounding. An active bound is met exactly, since the gap grows with the root of the distance. */
static int make_feasible(fta_state *s) {
    double *control = s->data + CONTROL_AT, *drifts = s->sizes + DATA;
    int is_feasible = 1;
    for (int j = 0; j < s->active_count; j++) {
        fta_limit limit = s->active[j];
        if (limit.kind != OF_INPUT) continue;
        control[limit.step * INPUTS + limit.index] = sign_of(limit.side) * allowed(s, limit);
    }
    for (int i = 0; i < INPUTS; i++) {
        double before = s->previous[i], size = fabs(before), worst = 0;
        drifts[i] = 0;
        for (int k = 0, j = i; k < HORIZON; k++, j += INPUTS) {
            double down = s->changes[0][j], up = s->changes[1][j], lower = -s->bounds[0][j], upper = s->bounds[1][j];
            if (follows_on(k)) control[j] = before;
            else control[j] = clipped(clipped(control[j], before - down, before + up), lower, upper);
            double excess = larger(0, larger(control[j] - before - up, before - control[j] - down));
            is_feasible &= lower <= control[j] && control[j] <= upper;
            drifts[i] += excess, worst = larger(worst, excess), size = larger(size, fabs(control[j]));
            before = control[j];
        }
        is_feasible &= worst <= RATE_TOLERANCE * size;
    }
    return is_feasible;
}

/* What the reduction and rounding may have changed of an output, at any time of step k that its limit holds. */
static double margin_of(const fta_state *s, int k, int i) {
    return entry(output_gains, k, i) * s->primal + s->floors[k * LIMITED + i];
}

static void find_margins(fta_state *s) {
    double carried[CARRIED + 1];
    for (int j = 0; j < DATA; j++) s->sizes[j] = fabs(s->data[j]);
    s->primal = length_of_product(primal_root, s->data);
    s->hidden_primal = row_dot(primal_roundings, 0, s->sizes);
    for (int k = 0; k < HORIZON; k++) {
        /* A region has one table for all steps. */
        if (k * CARRIED < carried_floors.rows) {
            multiply(block_of(carried_floors, k, CARRIED), s->sizes, NULL, carried);
            multiply(limiter_sizes, carried, NULL, s->floors + k * LIMITED);
        } else copy(s->floors, LIMITED, s->floors + k * LIMITED);
    }
    for (int k = 0; k < HORIZON; k++)
        for (int i = 0; i < LIMITED; i++) s->floors[k * LIMITED + i] += entry(output_gains, k, i) * s->hidden_primal;

    /* The rest of a piece is what its polynomial misses. A node between two pieces belongs to both. */
    fill(s->rests, HORIZON * NODES, 0);
    for (int k = 0; k < HORIZON; k++)
        for (int piece = 0; piece * DEGREE < LAST_NODE; piece++) {
            double *rests = s->rests + k * NODES + piece * DEGREE;
            double rest = length_of_product(block_of(rest_roots, piece, ARGUMENTS), s->arguments + k * ARGUMENTS);
            for (int node = 0; node <= DEGREE; node++) rests[node] = larger(rests[node], rest);
        }
}

/* The most that the full model's output reaches in step k while its limit holds, times the sign of the side. A limit
 * that is excused, or that the start may break, moves out to what is proven inside the first step. */
static double proven_reach(fta_state *s, int side, int k, int i) {
    const double *rests = s->rests + k * NODES, limit = s->limits[side][k * LIMITED + i], margin = margin_of(s, k, i);
    double at_end = sign_of(side) * s->ends[k * LIMITED + i] + margin;
    if (!k) s->first_limits[side][i] = limit;
    if (NODES == 1) return at_end;
    double reach = outer_reach(s, side, k, i, largest(rests, NODES)) + margin, at_start = -INFINITY;
    if (reach <= limit) return reach;
    reach = -INFINITY;
    for (int node = 0; node < NODES; node++) {
        double value = value_of(s, (fta_limit){OF_OUTPUT, side, k, node, i}) + rests[node] * entry(rest_scales, 0, i);
        if (isnan(value)) return NAN;
        reach = larger(reach, value + margin);
        if (!node) at_start = reach;
    }
    if (k || !(reach > limit && (s->excused[side][i] > 0 || at_start > limit))) return reach;
    s->first_limits[side][i] = reach + 2 * ROUNDING * fabs(reach);
    return at_end;
}

/* Whether the full model keeps all hard limits under the control. The `spare` is by how much it does. */
static int prove_limits(fta_state *s) {
    int is_proven = make_feasible(s);
    follow_ends(s->data + CONTROL_AT, s->free_carried, s->carried, s->ends);
    if (NODES > 1) follow_inside(s);
    find_margins(s);
    for (int k = 0, j = 0; k < HORIZON; k++)
        for (int i = 0; i < LIMITED; i++, j++) {
            s->spare[j] = INFINITY;
            for (int side = 0; side < 2 && is_hard(s, i); side++) {
                double spare = s->limits[side][j] - proven_reach(s, side, k, i);
                is_proven &= spare >= 0;
                s->spare[j] = smaller(s->spare[j], spare);
            }
        }
    return is_proven;
}

/* What the limits add to the gap. */
typedef struct {
    double pressure[CONTROLS];                  /* The sum of their derivatives, times their multipliers. */
    double multipliers[MISSES + ADJOINT_ENDS];  /* Those of the misses, and of the ends whose adjoints are known. */
    double slack, pull, size, violation_square; /* `pull` bounds the error of the pressure, and `size` its summands. */
} limit_terms;

static double control_length(const double *derivative) {
    double coordinates[CONTROLS] = {0};
    add_transposed(1, from_coordinates, derivative, coordinates);
    return length(coordinates, CONTROLS);
}

static void add_output_multiplier(limit_terms *terms, int k, int i, int inner, double multiplier) {
    if (ADJOINT_ENDS > 0 && !inner) terms->multipliers[MISSES + k * LIMITED + i] += multiplier;
    else terms->pull += fabs(multiplier) * entry(output_pulls, 0, i);
    terms->size += fabs(multiplier) * entry(output_lengths, 1, i);
}

/* The gap refers to limits at true times. So the multiplier of a Bernstein coefficient moves to the output at its node,
 * or is dropped if that changes less. */
static void add_active(const fta_state *s, fta_limit limit, double multiplier, limit_terms *terms) {
    int k = limit.step, i = limit.index;
    double value = value_of(s, limit), row[CONTROLS] = {0};
    add_derivative(1, limit, 1, row);
    if (is_inner(limit)) {
        double change[CONTROLS] = {0};
        add_derivative(-1, limit, 0, change);
        double own_length = control_length(change);
        add(1, row, CONTROLS, change);
        if (control_length(change) > own_length) return;
        value = 0;
        for (fta_limit other = {OF_OUTPUT, limit.side, k, 0, i}; other.node < NODES; other.node++) {
            double share = entry(node_values, limit.node, other.node);
            if (share != 0) value += share * value_of(s, other);
        }
    }
    add(multiplier, row, CONTROLS, terms->pressure);

    double distance;
    if (limit.kind == OF_OUTPUT) {
        double most = !k && is_inner(limit) ? s->first_limits[limit.side][i] : s->limits[limit.side][k * LIMITED + i];
        distance = fabs(most - value) + margin_of(s, k, i);
        add_output_multiplier(terms, k, i, is_inner(limit), sign_of(limit.side) * multiplier);
    } else {
        distance = fabs(allowed(s, limit) - value) + 2 * s->sizes[DATA + i];
        if (limit.kind == OF_CHANGE) distance += 2 * ROUNDING * fabs(value);
        terms->size += 2 * multiplier * entry(input_lengths, 1, i);
    }
    terms->slack += 2 * multiplier * distance;
}

/* The slack of a soft limit is convex in its output, so the worst lies at an end of the margin. */
static void add_soft(const fta_state *s, int k, int i, limit_terms *terms) {
    int j = k * LIMITED + i;
    double multiplier = soft_multiplier(s, k, i, 0), penalty = s->penalties[i], slack = 0;
    double lower = -s->limits[0][j], upper = s->limits[1][j], beyond = s->ends[j] - clipped(s->ends[j], lower, upper);
    for (int side = 0; side < 2; side++) {
        double output = s->ends[j] + sign_of(side) * margin_of(s, k, i), kept = clipped(output, lower, upper);
        double mismatch = output - kept - multiplier / penalty;
        double distance = multiplier > 0 ? upper - kept : multiplier < 0 ? kept - lower : 0;
        slack = larger(slack, penalty * mismatch * mismatch + 2 * fabs(multiplier) * distance);
    }
    terms->slack += slack, terms->violation_square += penalty * beyond * beyond;
    if (multiplier != 0) add_output_multiplier(terms, k, i, 0, multiplier);
}

/* The misses of the targets, and then the rates if they have a weight. `sizes` is what was subtracted in each. */
static void find_misses(const fta_state *s, double *misses, double *sizes) {
    multiply(observed_by_control, s->data + CONTROL_AT, s->free_misses, misses);
    copy(s->targets, OBSERVED, sizes);
    for (int j = 0; j < MISSES - OBSERVED; j++) {
        double change = value_of(s, (fta_limit){OF_CHANGE, 1, j / INPUTS, 0, j % INPUTS});
        sizes[OBSERVED + j] = misses[OBSERVED + j] = j >= INPUTS || s->has_previous ? change / FTA_PERIOD : 0;
    }
}

/* The bound on the error of a proven control: the root of stationarity^2 + misfit^2 + slack, plus the floor. */
static double find_bound(const fta_state *s) {
    limit_terms terms = {{0}, {0}, 0, 0, 0, 0};
    for (int j = 0; j < s->active_count; j++)
        if (s->multipliers[j] > 0) add_active(s, s->active[j], s->multipliers[j], &terms);
    for (int i = 0; i < LIMITED; i++)
        for (int k = 0; k < HORIZON && !is_hard(s, i); k++) add_soft(s, k, i, &terms);
    add_soft_pressure(s, terms.pressure);

    double coordinates[CONTROLS], own_part[CONTROLS], residual[CONTROLS], misses[MISSES], target_sizes[MISSES];
    multiply(to_coordinates, s->data + CONTROL_AT, NULL, coordinates);
    for (int j = 0; j < CONTROLS; j++) own_part[j] = coordinates[j] - s->aim[j];
    add_transposed(1, from_coordinates, terms.pressure, own_part);
    find_misses(s, misses, target_sizes);

    /* The misses amplify the rounding of the control. So their multipliers are the best ones, and not the misses. */
    double pull[CONTROLS] = {0}, slope[UNKNOWNS] = {0}, misfits[MISSES], weighted[MISSES];
    double *multipliers = terms.multipliers;
    multiply(weight, misses, NULL, weighted);
    add_transposed(1, to_coordinates, own_part, pull);
    add_transposed(1, to_control(s), pull, slope);
    add_transposed(1, to_misses(s), weighted, slope);
    multiply(to_misses(s), slope, NULL, misfits);
    for (int j = 0; j < MISSES; j++) multipliers[j] = misses[j] - misfits[j], misfits[j] = misses[j] - multipliers[j];
    multiply(weight, misfits, NULL, weighted);
    double misfit = sqrt(fabs(dot(misfits, weighted, MISSES)));

    fill(residual, CONTROLS, 0);
    add_transposed(1, miss_gradients, multipliers, residual);
    double summands = length(coordinates, CONTROLS) + length(residual, CONTROLS) + terms.size;
    add(1, own_part, CONTROLS, residual);
    double stationarity = length_of_product(movable, residual), adjoint = length_of_product(adjoint_root, multipliers);

    double least = length(coordinates, CONTROLS) + length_of_product(weight_roots, multipliers);
    least += 2 * length_of_product(weight_roots, target_sizes) + sqrt(terms.violation_square);
    for (int j = 0; j < MISSES + ADJOINT_ENDS; j++) multipliers[j] = fabs(multipliers[j]);
    double hidden = CONTROL_GAIN * row_dot(adjoint_roundings, 0, multipliers) + OBSERVATION_GAIN * s->hidden_primal;
    double rounding = row_dot(primal_roundings, 1, s->sizes) + row_dot(adjoint_roundings, 1, multipliers);
    rounding += METRIC_ROUNDING * summands + AIM_ROUNDING * length(s->aim, CONTROLS) + SQUARE_UNDERFLOW;

    double adjoint_error = CONTROL_GAIN * adjoint + terms.pull, primal_error = OBSERVATION_GAIN * s->primal;
    double gap = hypot(hypot(stationarity + adjoint_error, misfit + primal_error), sqrt(terms.slack));
    return gap + ROUND_OFF * least + hidden + rounding;
}
