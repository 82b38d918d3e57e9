/* Two droop inverters on one bus, for FMI 2 and 3, with the variables of examples/fmu/Island.mo. It takes Euler steps.
   Above 500 kW of load its solver gives up, and above 100 kvar its voltage loop is too quick for a step of 5 ms. */
#include <stdbool.h>
#include <stddef.h>

enum { P_SET = 0, Q_SET = 2, P_LOAD = 4, Q_LOAD, V, ANGLE = 8, F = 10, P = 12, Q = 14, V_BUS = 16, WAVE, TRIP,
       RUNNING = 20, COUNT = 23 };
static double x[COUNT], slip, volts = 1, angle, now;
static const double rating[] = {100e3, 60e3}, TAU = 6.283185307179586;
static void (*log2_)(void *, const char *, int, const char *, const char *, ...);
static void (*log3_)(void *, int, const char *, const char *);

/* What the setpoints leave of the load, over the rating that is running. */
static double left(int set, int load) {
    double power = x[load], total = 0;
    for (int k = 0; k < 2; k++)
        if (!x[TRIP + k]) power -= x[set + k], total += rating[k];
    return power / total;
}

static double get(unsigned reference) {
    for (int k = 0; k < 2; k++) {
        x[RUNNING + k] = !x[TRIP + k];
        x[P + k] = x[RUNNING + k] * (x[P_SET + k] + rating[k] * left(P_SET, P_LOAD));
        x[Q + k] = x[RUNNING + k] * (x[Q_SET + k] + rating[k] * left(Q_SET, Q_LOAD));
        x[V + k] = x[V_BUS] = 400 * volts, x[ANGLE + k] = angle, x[F + k] = 50 + slip;
    }
    x[WAVE] = angle + TAU * 50 * now;
    return x[reference];
}

static int step(double h) {
    if (x[P_LOAD] > 500e3) {
        if (log2_) log2_(0, "one_bus", 3, "error", "no convergence at %g kW", x[P_LOAD] / 1000);
        else log3_(0, 3, "error", "no convergence at 550 kW");
        return 3;
    }
    slip += h / 0.03 * (-0.5 * left(P_SET, P_LOAD) - slip);
    volts += h / (x[Q_LOAD] > 100e3 ? 0.001 : 0.03) * (1 - 0.05 * left(Q_SET, Q_LOAD) - volts);
    angle += h * TAU * slip, now += h;
    return 0;
}

#define GET(name, type) \
    int name(void *c, unsigned *r, size_t n, type *v) { while (n--) v[n] = get(r[n]); return 0; }
#define SET(name, type) \
    int name(void *c, unsigned *r, size_t n, type *v) { while (n--) x[r[n]] = v[n]; return 0; }
GET(fmi2GetReal, double) GET(fmi2GetBoolean, int) GET(fmi3GetFloat64, double) GET(fmi3GetBoolean, bool)
SET(fmi2SetReal, double) SET(fmi2SetBoolean, int) SET(fmi3SetFloat64, double) SET(fmi3SetBoolean, bool)

int fmi2DoStep(void *c, double t, double h) { return step(h); }
int fmi3DoStep(void *c, double t, double h) { return step(h); }

void *fmi2Instantiate(char *name, int type, char *guid, char *resources, void **callbacks) {
    log2_ = callbacks[0];
    return x;
}

void *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, bool visible, bool logging, bool events,
                                  bool early, void *required, size_t count, void *environment, void *logger) {
    log3_ = logger;
    return x;
}
