#ifndef FTA_H
#define FTA_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

$sizes

/* The results of a step. */
enum {
    FTA_CERTIFIED,   /* The plan is within `bound` of the optimum, and keeps the hard limits from the estimate on. */
    FTA_UNCERTIFIED, /* The plan has no bound. */
    FTA_RELAXED,     /* The output limits cannot be met, and are passed as little as can be. */
    FTA_HELD         /* There is no new plan, so the last one goes on. */
};

/* One side of one limit. Only the runtime reads it. */
typedef struct {
    int kind, side, step, node, index;
} fta_limit;

/* All that a regulator remembers, and the room for its work. It holds no pointer, so it can be copied.
 * Tables go step after step. Each + 1 keeps an array from being empty. */
typedef struct {
    double plan[FTA_HORIZON * FTA_INPUTS]; /* The last move, and those that are planned after it. */
    double estimate[FTA_ESTIMATES];        /* The reduced state, and then the unknown loads and biases. */

    /* The rest is the runtime's own. First comes what lasts from step to step. */
    double covariance[FTA_ESTIMATES * FTA_ESTIMATES], disturbance[FTA_DISTURBANCES + 1], relaxed_room;
    double point[FTA_UNKNOWNS], multipliers[FTA_UNKNOWNS];
    double frame[FTA_UNKNOWNS * FTA_UNKNOWNS], triangle[FTA_UNKNOWNS * FTA_UNKNOWNS];
    /* The window. A pair holds minus the lower limits, and then the upper ones. */
    double previous[FTA_INPUTS], data[FTA_DATA], targets[FTA_MISSES], aim[FTA_HORIZON * FTA_INPUTS];
    double bounds[2][FTA_HORIZON * FTA_INPUTS], changes[2][FTA_HORIZON * FTA_INPUTS];
    double limits[2][FTA_HORIZON * FTA_LIMITED + 1], penalties[FTA_LIMITED + 1];
    /* What the window does without a control, and the point that is optimal without limits. */
    double free_misses[FTA_MISSES], free_carried[FTA_HORIZON * FTA_CARRIED + 1];
    double free_arguments[FTA_HORIZON * FTA_ARGUMENTS + 1], unlimited[FTA_UNKNOWNS];
    /* The course of the limited outputs under the control in `data`. */
    double carried[FTA_HORIZON * FTA_CARRIED + 1], ends[FTA_HORIZON * FTA_LIMITED + 1];
    double arguments[FTA_HORIZON * FTA_ARGUMENTS + 1], nodes[FTA_HORIZON * FTA_NODES * FTA_CARRIED + 1];
    double starts[FTA_HORIZON * FTA_LIMITED + 1], bulges[FTA_HORIZON], followed[FTA_HORIZON * FTA_INPUTS];
    double excesses[2][FTA_HORIZON * FTA_LIMITED + 1], moved[FTA_HORIZON * FTA_LIMITED + 1];
    /* How far the limits are drawn in, and what is proven of them. */
    double drawn[FTA_HORIZON * FTA_LIMITED + 1], widths[FTA_HORIZON * FTA_NODES], first_share;
    double excused[2][FTA_LIMITED + 1], first_limits[2][FTA_LIMITED + 1];
    double floors[FTA_HORIZON * FTA_LIMITED + 1], spare[FTA_HORIZON * FTA_LIMITED + 1];
    double rests[FTA_HORIZON * FTA_NODES], sizes[FTA_DATA + FTA_INPUTS], primal, hidden_primal;
    fta_limit active[FTA_UNKNOWNS];
    int steps, planned_steps, has_previous, follows_covariance, is_relaxed, has_soft;
    int active_count, frame_kind, frame_age, iterations_left;
    signed char pressed[FTA_HORIZON * FTA_LIMITED + 1];
} fta_state;

/* Start from the model's initial state, with no unknown loads. */
void fta_init(fta_state *state);

/* The move for the step that begins now. Call it once in each FTA_PERIOD. It returns one of the results above.
 *
 * outputs      FTA_SENSORS readings. One that is not finite is left out, and NULL leaves out all.
 * target       FTA_TARGETS values for the whole horizon, or NULL for the model's own path.
 * disturbance  FTA_DISTURBANCES values, likewise. If one of these or of the targets is not finite, the move is held.
 * control      gets FTA_INPUTS values. They are always finite, and within the bounds of the control.
 * bound        gets the bound on the error of the plan, or infinity. It may be NULL.
 */
int fta_step(fta_state *state, const double *outputs, const double *target, const double *disturbance,
             double *control, double *bound);

/* The same with forecasts. Each of the next four arguments has a row for each of the FTA_HORIZON steps, or is NULL.
 *
 * targets, disturbances  as above.
 * lower, upper           FTA_LIMITED new limits of the outputs. An infinity of the right sign is no limit, and limits
 *                        that cross meet halfway.
 * applied                What the actuators really did in the last step. An entry that is not finite, or NULL, stands
 *                        for the last move.
 */
int fta_step_ahead(fta_state *state, const double *outputs, const double *targets, const double *disturbances,
                   const double *lower, const double *upper, const double *applied, double *control, double *bound);

#ifdef __cplusplus
}
#endif

#endif
