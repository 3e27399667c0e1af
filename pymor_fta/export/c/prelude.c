#include "$name.h"

#include <float.h>
#include <limits.h>
#include <math.h>

/* The bounds count on the rounding of doubles, and the guards on NaN and infinity. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build without -ffast-math, -Ofast and their like: they void the bounds, and let a NaN reach the actuators."
#endif
#if DBL_MANT_DIG < 53 || INT_MAX < 2147483647
#error "The regulator needs a double of 64 bits, and an int of 32."
#endif
typedef char state_is_no_larger_than_stated[sizeof(fta_state) <= FTA_STATE_BYTES ? 1 : -1];

enum {
    SENSORS = FTA_SENSORS, INPUTS = FTA_INPUTS, DISTURBANCES = FTA_DISTURBANCES, LIMITED = FTA_LIMITED,
    HORIZON = FTA_HORIZON, STATES = FTA_STATES, ESTIMATES = FTA_ESTIMATES, UNKNOWNS = FTA_UNKNOWNS, DATA = FTA_DATA,
    MISSES = FTA_MISSES, CARRIED = FTA_CARRIED, NODES = FTA_NODES, ARGUMENTS = FTA_ARGUMENTS,
    CONTROLS = HORIZON * INPUTS, ENDS = HORIZON * LIMITED,
    /* The estimate is the state, and then the unknown loads, the biases of the sensors, and the loads on the inputs. */
    LOADS_AT = STATES, BIASES_AT = LOADS_AT + DISTURBANCES, INPUT_LOADS_AT = BIASES_AT + SENSORS,
    /* The data of a window are the state, a one, the disturbances and the control. */
    FORECAST_AT = STATES + 1, CONTROL_AT = DATA - CONTROLS
};

/* A row is zero outside one span of columns, so triangles, bands and identities need no code of their own. */
typedef struct {
    int start, first_column, count; /* `start` is in `numbers`. */
} span;

typedef struct {
    int start, rows; /* `start` is in `spans`. */
} matrix;
