/* One solve of OSQP's generated code, for the linear term and the upper limits. It returns 0 if it has succeeded. */
#include "osqp.h"
#include "workspace.h"

int osqp_step(const double *slope, const double *upper, double *control, int count) {
    osqp_update_data_vec(&solver, slope, 0, upper);
    osqp_solve(&solver);
    for (int j = 0; j < count; j++) control[j] = solver.solution->x[j];
    return solver.info->status_val != OSQP_SOLVED;
}
