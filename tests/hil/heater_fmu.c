/* The heater of conftest.py as a co-simulation FMU. Build it with -DFMI=2 or -DFMI=3. */
#include <math.h>
#include <stdlib.h>

enum { POWER, HEAT, LAG, BREAKS_AT, IS_HOT, RANGE, COUNT };

typedef struct {
    double values[COUNT + 1];
    void *environment;
} Heater;

static int reset(Heater *self)
{
    self->values[POWER] = self->values[IS_HOT] = 0;
    self->values[HEAT] = self->values[RANGE] = self->values[RANGE + 1] = 273.15;
    self->values[LAG] = 0.2;
    self->values[BREAKS_AT] = 1e9;
    return 0;
}

static Heater *create(void *environment)
{
    Heater *self = calloc(1, sizeof *self);
    reset(self);
    self->environment = environment;
    return self;
}

static int advance(Heater *self, double time, double step)
{
    double *v = self->values;
    v[HEAT] += (273.15 + 100 * v[POWER] - v[HEAT]) * -expm1(-step / v[LAG]);
    v[IS_HOT] = v[HEAT] > 303.15;
    v[RANGE + 1] = fmax(v[RANGE + 1], v[HEAT]);
    return time < v[BREAKS_AT];
}

#define ACCESS(name, type, tail, action)                                                \
    int name(Heater *self, const unsigned *at, size_t count, type *values tail)         \
    {                                                                                   \
        for (size_t k = 0; k < count; k++)                                              \
            for (unsigned cell = at[k]; cell <= at[k] + (at[k] == RANGE); cell++, values++) \
                action;                                                                 \
        return 0;                                                                       \
    }
#define GET *values = self->values[cell]
#define SET self->values[cell] = *values
#define SIZE , size_t size

#if FMI == 2
typedef void Logger(void *, const char *, int, const char *, const char *, ...);
static Logger *logger;

void *fmi2Instantiate(const char *name, int type, const char *guid, const char *resources,
                      Logger **callbacks, int visible, int logging)
{
    logger = callbacks[0];
    return create(NULL);
}
int fmi2Reset(Heater *self) { return reset(self); }
void fmi2FreeInstance(void *self) { free(self); }
ACCESS(fmi2GetReal, double, , GET)
ACCESS(fmi2SetReal, double, , SET)
ACCESS(fmi2GetBoolean, int, , GET)
int fmi2DoStep(Heater *self, double time, double step, int final)
{
    if (advance(self, time, step))
        return 0;
    logger(NULL, "heater", 3, "error", "melted");
    return 3;
}
#else
typedef void Logger(void *, int, const char *, const char *);
static Logger *logger;

void *fmi3InstantiateCoSimulation(const char *name, const char *token, const char *resources,
                                  _Bool visible, _Bool logging, _Bool events, _Bool early,
                                  const unsigned *required, size_t count, void *environment,
                                  Logger *log, void *update)
{
    logger = log;
    return create(environment);
}
int fmi3Reset(Heater *self) { return reset(self); }
void fmi3FreeInstance(void *self) { free(self); }
ACCESS(fmi3GetFloat64, double, SIZE, GET)
ACCESS(fmi3SetFloat64, double, SIZE, SET)
ACCESS(fmi3GetBoolean, _Bool, SIZE, GET)
int fmi3DoStep(Heater *self, double time, double step, _Bool final, _Bool *event, _Bool *ends,
               _Bool *early, double *reached)
{
    *event = *ends = *early = 0;
    *reached = time + step;
    if (advance(self, time, step))
        return 0;
    logger(self->environment, 3, "error", "melted");
    return 3;
}
#endif
