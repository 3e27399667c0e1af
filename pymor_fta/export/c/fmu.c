$mark. The regulator as an FMU of FMI 2, for co-simulation. */
#include "$name.h"

#include <math.h>
#include <stddef.h>
#include <string.h>

#ifndef WITHOUT_FMI_HEADERS
#ifndef DISABLE_PREFIX
#define FMI2_FUNCTION_PREFIX ${name}_
#endif
#include "fmi2Functions.h"
#else
/* An importer has the standard's headers. A shared library needs only this much of them. */
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef int fmi2StatusKind;
typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *), (*stepFinished)(void *, fmi2Status), *componentEnvironment;
} fmi2CallbackFunctions;
#endif

/* The value references. The integer `status` has the last. */
enum {
    TARGET_AT = FTA_SENSORS, DISTURBANCE_AT = TARGET_AT + FTA_TARGETS, CONTROL_AT = DISTURBANCE_AT + FTA_DISTURBANCES,
    BOUND_AT = CONTROL_AT + FTA_INPUTS, STATUS_AT
};

static const double start_values[STATUS_AT] = {
$start_values
};

typedef struct {
    fta_state state;
    double values[STATUS_AT], start_time, steps;
    int status, has_target, has_disturbance;
} snapshot;

typedef struct {
    snapshot now;
    char label[256];
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *(*allocate)(size_t, size_t), (*release)(void *), *environment;
} instance;

static fmi2Status refuse(const instance *self, const char *reason) {
    if (self && self->logger) self->logger(self->environment, self->label, fmi2Error, "logStatusError", "%s", reason);
    return fmi2Error;
}

/* Whether all references lie from `first` to before `stop`. */
static fmi2Status check(const instance *self, const unsigned *references, size_t count, unsigned first, unsigned stop) {
    for (size_t j = 0; j < count; j++)
        if (references[j] < first || references[j] >= stop) return refuse(self, "This call takes no such variable.");
    return fmi2OK;
}

const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }

fmi2Status fmi2Reset(void *c) {
    snapshot *now = &((instance *)c)->now;
    fta_init(&now->state);
    memcpy(now->values, start_values, sizeof start_values);
    now->start_time = now->steps = now->has_target = now->has_disturbance = 0;
    now->status = FTA_HELD;
    return fmi2OK;
}

void *fmi2Instantiate(const char *label, fmi2Type type, const char *guid, const char *resources,
                      const fmi2CallbackFunctions *calls, int visible, int logs) {
    (void)resources, (void)visible, (void)logs;
    if (!calls || !calls->allocateMemory || !calls->freeMemory) return NULL;
    instance *self = calls->allocateMemory(1, sizeof *self);
    if (!self) return NULL;
    self->logger = calls->logger, self->environment = calls->componentEnvironment;
    self->allocate = calls->allocateMemory, self->release = calls->freeMemory;
    strncpy(self->label, label ? label : "$name", sizeof self->label - 1);
    fmi2Reset(self);
    if (type == fmi2CoSimulation && guid && !strcmp(guid, "$guid")) return self;
    refuse(self, "This FMU is for co-simulation, with the GUID of its own description.");
    self->release(self);
    return NULL;
}

void fmi2FreeInstance(void *c) {
    if (c) ((instance *)c)->release(c);
}

fmi2Status fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start, int has_stop, double stop) {
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    ((instance *)c)->now.start_time = start;
    return fmi2OK;
}

/* The regulator takes a step if one of its periods begins from `time` on, and before the end of the `width`. */
fmi2Status fmi2DoStep(void *c, double time, double width, int is_final) {
    snapshot *now = &((instance *)c)->now;
    /* The importer's times have been rounded, and perhaps added up. */
    double end = (time + width - now->start_time) / FTA_PERIOD - fmin(width / FTA_PERIOD / 2, 1e-3);
    (void)is_final;
    if (!(width > 0 && end <= now->steps + 1))
        return refuse(c, "A communication step must be positive, and no longer than the period of $period.");
    if (end <= now->steps) return fmi2OK;
    double *values = now->values;
    const double *target = now->has_target ? values + TARGET_AT : NULL;
    const double *disturbance = now->has_disturbance ? values + DISTURBANCE_AT : NULL;
    now->status = fta_step(&now->state, values, target, disturbance, values + CONTROL_AT, values + BOUND_AT);
    now->steps++;
    return fmi2OK;
}

fmi2Status fmi2SetReal(void *c, const unsigned *references, size_t count, const double *values) {
    snapshot *now = &((instance *)c)->now;
    if (check(c, references, count, 0, CONTROL_AT) != fmi2OK) return fmi2Error;
    for (size_t j = 0; j < count; j++) {
        int reference = (int)references[j];
        now->values[reference] = values[j];
        now->has_target |= reference >= TARGET_AT && reference < DISTURBANCE_AT;
        now->has_disturbance |= reference >= DISTURBANCE_AT;
    }
    return fmi2OK;
}

fmi2Status fmi2GetReal(void *c, const unsigned *references, size_t count, double *values) {
    if (check(c, references, count, 0, STATUS_AT) != fmi2OK) return fmi2Error;
    for (size_t j = 0; j < count; j++) values[j] = ((instance *)c)->now.values[references[j]];
    return fmi2OK;
}

fmi2Status fmi2GetInteger(void *c, const unsigned *references, size_t count, int *values) {
    if (check(c, references, count, STATUS_AT, STATUS_AT + 1) != fmi2OK) return fmi2Error;
    for (size_t j = 0; j < count; j++) values[j] = ((instance *)c)->now.status;
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(void *c, void **saved) {
    if (!*saved && !(*saved = ((instance *)c)->allocate(1, sizeof(snapshot)))) return refuse(c, "No memory is left.");
    memcpy(*saved, &((instance *)c)->now, sizeof(snapshot));
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(void *c, void *saved) {
    memcpy(&((instance *)c)->now, saved, sizeof(snapshot));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(void *c, void **saved) {
    if (*saved) ((instance *)c)->release(*saved);
    *saved = NULL;
    return fmi2OK;
}

/* The standard asks for all of these. They have nothing to do, or no variable of their type, or are not offered. */
#define NO_VARIABLES(function, type) \
    fmi2Status function(void *c, const unsigned *references, size_t count, type *values) { \
        return (void)values, check(c, references, count, 0, 0); \
    }
#define NO_STATUS(function, type) \
    fmi2Status function(void *c, fmi2StatusKind kind, type *value) { \
        return (void)c, (void)kind, (void)value, fmi2Discard; \
    }
#define NOT_OFFERED refuse(c, "This FMU does not offer that call.")

NO_VARIABLES(fmi2SetInteger, const int)
NO_VARIABLES(fmi2GetBoolean, int)
NO_VARIABLES(fmi2SetBoolean, const int)
NO_VARIABLES(fmi2GetString, const char *)
NO_VARIABLES(fmi2SetString, const char *const)
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, double)
NO_STATUS(fmi2GetIntegerStatus, int)
NO_STATUS(fmi2GetBooleanStatus, int)
NO_STATUS(fmi2GetStringStatus, const char *)

fmi2Status fmi2EnterInitializationMode(void *c) { return (void)c, fmi2OK; }
fmi2Status fmi2ExitInitializationMode(void *c) { return (void)c, fmi2OK; }
fmi2Status fmi2Terminate(void *c) { return (void)c, fmi2OK; }
fmi2Status fmi2CancelStep(void *c) { return NOT_OFFERED; }

fmi2Status fmi2SetDebugLogging(void *c, int logs, size_t count, const char *const *categories) {
    return (void)c, (void)logs, (void)count, (void)categories, fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(void *c, void *saved, size_t *size) {
    return (void)saved, (void)size, NOT_OFFERED;
}

fmi2Status fmi2SerializeFMUstate(void *c, void *saved, char *bytes, size_t size) {
    return (void)saved, (void)bytes, (void)size, NOT_OFFERED;
}

fmi2Status fmi2DeSerializeFMUstate(void *c, const char *bytes, size_t size, void **saved) {
    return (void)bytes, (void)size, (void)saved, NOT_OFFERED;
}

fmi2Status fmi2GetDirectionalDerivative(void *c, const unsigned *unknowns, size_t rows, const unsigned *knowns,
                                        size_t columns, const double *direction, double *derivative) {
    return (void)unknowns, (void)rows, (void)knowns, (void)columns, (void)direction, (void)derivative, NOT_OFFERED;
}

fmi2Status fmi2SetRealInputDerivatives(void *c, const unsigned *references, size_t count, const int *orders,
                                       const double *values) {
    return (void)orders, (void)values, check(c, references, count, 0, 0);
}

fmi2Status fmi2GetRealOutputDerivatives(void *c, const unsigned *references, size_t count, const int *orders,
                                        double *values) {
    return (void)orders, (void)values, check(c, references, count, 0, 0);
}
