/* ---- One step of the regulator ---- */

enum { MOST_STEPS = 1000000000 };

/* Draw the hard limits in by their margins. More `room` than one is for the margins of the next window. Earlier windows
 * may have fixed the first outputs, as under a delay. So those that are proven may be `spared`. */
static void draw_in(fta_state *s, const double *rests, int attempt, double room, int spared) {
    double growth = 1 + SPARE * (1 << attempt), after_change = 0;
    /* If margins have not been enough, the solver may have missed them by its tolerance. */
    double missed = attempt ? VIOLATED * length(s->point, UNKNOWNS) : 0;
    s->first_share = growth / larger(room, growth);
    for (int k = 0, j = 0; k < HORIZON; k++)
        for (int i = 0; i < LIMITED; i++, j++) {
            double rounding = s->floors[j] + missed * entry(output_lengths, 0, i);
            s->drawn[j] = larger(room, growth) * (margin_of(s, k, i) + (1 << 2 * attempt) * rounding);
            if (spared && s->spare[j] >= 0) s->drawn[j] = smaller(s->drawn[j], margin_of(s, k, i) + s->spare[j] / 2);
        }
    for (int j = 0; j < HORIZON * NODES; j++) s->widths[j] = (j < LAST_NODE ? 1 : room) * (RESTS + attempt) * rests[j];
    for (int k = 0; k < change_rests.rows && room > 1; k++)
        after_change = larger(after_change, row_dot(change_rests, k, s->sizes));
    s->widths[LAST_NODE] += room * after_change;
}

static int optimize_undrawn(fta_state *s) {
    fill(s->drawn, ENDS, 0);
    fill(s->widths, HORIZON * NODES, 0);
    return optimize_from_any_start(s);
}

/* Whether a limit gives way inside the first step, by more than a `share` of its back-off. */
static int gives_way(const fta_state *s, double share) {
    for (int i = 0; i < LIMITED; i++)
        for (int side = 0; side < 2 && is_hard(s, i); side++)
            if (s->first_limits[side][i] > s->limits[side][i] + share * entry(back_off, 0, i)) return 1;
    return 0;
}

/* The largest margin of a hard limit, against the size of its output or its distance from the limit. */
static double relative_margin(const fta_state *s) {
    double most = 0;
    for (int i = 0; i < LIMITED; i++) {
        double size = 0, margin = 0;
        for (int k = 0, j = i; k < HORIZON && is_hard(s, i); k++, j += LIMITED) {
            double distance = smaller(s->limits[0][j] + s->ends[j], s->limits[1][j] - s->ends[j]);
            size = larger(size, fabs(s->ends[j]));
            if (isfinite(distance)) size = larger(size, distance), margin = larger(margin, margin_of(s, k, i));
        }
        if (size > 0) most = larger(most, margin / size);
    }
    return most;
}

/* The limits are drawn in until the full model provably keeps them. It returns FTA_HELD if no control keeps them. */
static int plan_within_limits(fta_state *s, double *bound) {
    double rests[HORIZON * NODES] = {0};
    if (!optimize_undrawn(s)) return FTA_HELD;
    int is_proven = HAS_CERTIFICATE && prove_limits(s), is_settled = is_proven && !gives_way(s, 0);
    for (int attempt = 0; HAS_CERTIFICATE && HAS_HARD_LIMITS && !is_settled && attempt < MAX_ATTEMPTS; attempt++) {
        if (!isfinite(length(s->floors, ENDS) + s->primal)) break;
        for (int j = 0; j < HORIZON * NODES; j++) rests[j] = larger(rests[j], s->rests[j]);
        int found = 0;
        for (int choice = 0; choice < 4 && !found; choice++) {
            draw_in(s, rests, attempt, choice < 2 ? LATER : 1, choice % 2);
            found = choice < 3 ? optimize_excused(s, 0) : optimize_from_any_start(s);
        }
        if (!found) return FTA_HELD;
        is_settled = is_proven = prove_limits(s);
    }
    double gap = is_proven ? find_bound(s) : INFINITY;
    if (!isfinite(gap)) {
        /* The margins may have grown faster than the limits were drawn in, and the control with them. */
        s->relaxed_room = LEAST_ROOM;
        return optimize_undrawn(s) ? FTA_UNCERTIFIED : FTA_HELD;
    }
    *bound = gap;
    if (gives_way(s, 1)) return FTA_RELAXED;
    s->relaxed_room = smaller(LEAST_ROOM + ROOM_MARGINS * relative_margin(s), MOST_ROOM);
    return FTA_CERTIFIED;
}

/* The plan within the limits, or else the one that passes them least. */
static int plan(fta_state *s, const request *r, double *bound) {
    int status = FTA_HELD;
    pose_window(s, r);
    if (!find_unlimited(s)) return FTA_HELD;
    for (int relaxed = 0; relaxed <= HAS_HARD_LIMITS && status == FTA_HELD; relaxed++) {
        int kind = 2 * s->has_previous + relaxed;
        if (s->frame_kind != kind) start_cold(s);
        s->frame_kind = kind, s->is_relaxed = relaxed, s->iterations_left = FTA_MOST_ITERATIONS;
        set_output_limits(s, r);
        status = !relaxed ? plan_within_limits(s, bound) : optimize(s) ? FTA_RELAXED : FTA_HELD;
    }
    if (status == FTA_HELD || !isfinite(length(s->data + CONTROL_AT, CONTROLS))) return FTA_HELD;
    if (isinf(*bound)) make_feasible(s);
    for (int j = 0; j < CONTROLS; j++) s->plan[j] = s->data[CONTROL_AT + j] - s->estimate[INPUT_LOADS_AT + j % INPUTS];
    return status;
}

/* Whether each of the values is finite, or the one `infinity` that means no limit. */
static int is_usable(const request *r, const double *values, int count, double infinity) {
    for (int j = 0; values && j < (r->has_rows ? HORIZON : 1) * count; j++)
        if (!isfinite(values[j]) && values[j] != infinity) return 0;
    return 1;
}

static int regulate(fta_state *s, const double *outputs, request r, const double *applied, double *control,
                    double *bound) {
    double previous[INPUTS], gap = INFINITY;
    if (!FTA_TARGETS) r.targets = NULL;
    s->has_previous = s->steps || HAS_PREVIOUS || applied;
    for (int i = 0; i < INPUTS; i++)
        previous[i] = s->previous[i] = applied && isfinite(applied[i]) ? applied[i] : s->plan[i];
    observe(s, outputs);

    /* Without a forecast that can be used, the last disturbance goes on. */
    int usable = is_usable(&r, r.disturbances, DISTURBANCES, 0);
    for (int i = 0; i < DISTURBANCES && usable; i++)
        s->disturbance[i] = asked(s, &r, r.disturbances, DISTURBANCES, disturbance_path, 0, i);
    usable = usable && is_usable(&r, r.targets, TRACKED, 0) && is_usable(&r, r.lower, LIMITED, -INFINITY) &&
             is_usable(&r, r.upper, LIMITED, INFINITY);
    int status = usable ? plan(s, &r, &gap) : FTA_HELD;
    if (status != FTA_HELD) s->planned_steps = HORIZON - 1;
    else gap = INFINITY;
    /* Once the last plan has run out, the last move stays. */
    if (status == FTA_HELD && s->planned_steps) copy(s->plan + INPUTS, s->planned_steps-- * INPUTS, s->plan);

    /* If the rate limits and the bounds conflict, the bounds win. */
    for (int i = 0; i < INPUTS; i++) {
        double move = s->plan[i], before = previous[i];
        if (s->has_previous) move = clipped(move, before - change_limit(s, 0, 0, i), before + change_limit(s, 1, 0, i));
        control[i] = s->plan[i] = clipped(move, -control_bound(s, 0, 0, i), control_bound(s, 1, 0, i));
    }
    if (bound) *bound = gap;
    s->steps += s->steps < MOST_STEPS;
    return status;
}

void fta_init(fta_state *state) {
    for (size_t j = 0; j < sizeof *state; j++) ((unsigned char *)state)[j] = 0;
    start_estimate(state);
    start_cold(state);
    for (int j = 0; j < CONTROLS; j++) state->plan[j] = entry(previous_control, 0, j % INPUTS);
    add_row(1, disturbance_path, 0, state->disturbance);
    state->relaxed_room = LEAST_ROOM;
}

int fta_step(fta_state *state, const double *outputs, const double *target, const double *disturbance,
             double *control, double *bound) {
    return regulate(state, outputs, (request){target, disturbance, NULL, NULL, 0}, NULL, control, bound);
}

int fta_step_ahead(fta_state *state, const double *outputs, const double *targets, const double *disturbances,
                   const double *lower, const double *upper, const double *applied, double *control, double *bound) {
    return regulate(state, outputs, (request){targets, disturbances, lower, upper, 1}, applied, control, bound);
}
