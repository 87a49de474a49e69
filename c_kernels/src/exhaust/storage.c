#include "cl_storage.h"

#include <math.h>
#include <string.h>

#define GAS_CONSTANT 8.314
#define PRESSURE 101325.0
#define MOLAR_MASS 0.029
#define REFERENCE_TEMPERATURE 800.0
/* Mole fractions that leave the engine at lambda 1. */
#define OXYGEN 0.01
#define MONOXIDE 0.02
#define DIOXIDE 0.12
#define NEWTON_STEPS 40
#define NEWTON_TOLERANCE 1e-7

/* What one cell takes out of the gas by one reaction, with its derivatives. */
typedef struct {
    double taken, by_share, by_inlet, by_log_rate, by_source;
} uptake;

/* The same in every cell during one step. */
typedef struct {
    double uptake, release; /* Damkoehler numbers of a cell */
    double uptake_back, release_back;
    double carbon; /* mole fraction of CO and CO2 together */
    double fill;   /* moles of gas in this step, per ceria site of a cell */
} conditions;

/* Solves dy/dz = source - loss * y from z = 0 to 1. */
static uptake react(double inlet, double loss, double source, double loss_by_share,
                    double source_by_share) {
    const double left = loss > 40 ? 0.0 : exp(-loss);
    const int weak = loss < 1e-4;
    const double mean = weak ? 1 - loss / 2 + loss * loss / 6 : (1 - left) / loss;
    const double mean_by_loss = weak ? loss / 3 - 0.5 : (left - mean) / loss;
    const double by_loss = inlet * left - source * mean_by_loss;
    uptake result;
    result.taken = (loss * inlet - source) * mean;
    result.by_share = by_loss * loss_by_share - mean * source_by_share;
    result.by_inlet = loss * mean;
    result.by_log_rate = by_loss * loss - mean * source;
    result.by_source = -mean;
    return result;
}

/* The share at the end of the step: the one root between 0 and 1, by Newton within a bracket. */
static double solve_cell(const conditions *at, double before, double oxygen, double monoxide,
                         uptake *o2, uptake *co) {
    const double returned = at->release_back * at->carbon;
    double low = 0, high = 1, share = before;
    for (int k = 0; k < NEWTON_STEPS; k++) {
        const double empty = 1 - share;
        *o2 = react(oxygen, at->uptake * empty * empty, at->uptake_back * share * share,
                    -2 * at->uptake * empty, 2 * at->uptake_back * share);
        *co = react(monoxide, at->release * share + at->release_back * empty, returned * empty,
                    at->release - at->release_back, -returned);
        const double excess = share - before - at->fill * (2 * o2->taken - co->taken);
        const double change = -excess / (1 - at->fill * (2 * o2->by_share - co->by_share));
        if (fabs(change) < NEWTON_TOLERANCE) {
            o2->taken += o2->by_share * change;
            co->taken += co->by_share * change;
            return fmin(fmax(share + change, 0.0), 1.0);
        }
        if (excess > 0)
            high = share;
        else
            low = share;
        share += change;
        if (!(share > low && share < high)) share = (low + high) / 2;
    }
    return share;
}

/* Derivatives of the gas between two cells. */
typedef struct {
    double oxygen[CL_STORAGE_CAUSES], monoxide[CL_STORAGE_CAUSES];
    double carbon_by_lambda;
} gas_slopes;

static void differentiate_cell(const conditions *at, size_t cell, double share, const uptake *o2,
                               const uptake *co, gas_slopes *gas, double *row) {
    const double damping = 1 / (1 - at->fill * (2 * o2->by_share - co->by_share));
    double o2_direct[CL_STORAGE_CAUSES], co_direct[CL_STORAGE_CAUSES];
    for (size_t k = 0; k < CL_STORAGE_CAUSES; k++) {
        o2_direct[k] = o2->by_inlet * gas->oxygen[k];
        co_direct[k] = co->by_inlet * gas->monoxide[k];
        row[k] = 0;
    }
    /* Uptake needs two free sites, so it goes with the square of the capacity. */
    o2_direct[CL_STORAGE_LOG_CAPACITY] += 2 * o2->by_log_rate;
    co_direct[CL_STORAGE_LOG_CAPACITY] += co->by_log_rate;
    o2_direct[CL_STORAGE_LOG_UPTAKE] += o2->by_log_rate;
    co_direct[CL_STORAGE_LOG_RELEASE] += co->by_log_rate;
    co_direct[CL_STORAGE_INLET_LAMBDA] +=
        co->by_source * at->release_back * (1 - share) * gas->carbon_by_lambda;
    row[cell] = 1;
    row[CL_STORAGE_LOG_CAPACITY] = -at->fill * (2 * o2->taken - co->taken);
    for (size_t k = 0; k < CL_STORAGE_CAUSES; k++) {
        row[k] = (row[k] + at->fill * (2 * o2_direct[k] - co_direct[k])) * damping;
        gas->oxygen[k] -= o2_direct[k] + o2->by_share * row[k];
        gas->monoxide[k] -= co_direct[k] + co->by_share * row[k];
    }
}

static int positive(double value) {
    return value > 0 && isfinite(value);
}

static int usable(const cl_storage_brick *brick, const cl_storage_inlet *inlet, double dt) {
    return positive(brick->volume) && positive(brick->capacity) && positive(brick->uptake_rate) &&
           positive(brick->release_rate) && positive(brick->uptake_equilibrium) &&
           positive(brick->release_equilibrium) && isfinite(brick->uptake_energy) &&
           isfinite(brick->release_energy) && positive(inlet->flow) &&
           positive(inlet->temperature) && positive(inlet->lambda - 0.5) && dt >= 0 && isfinite(dt);
}

cl_status cl_storage_step(const cl_storage_brick *brick, const cl_storage_inlet *inlet, double dt,
                          size_t cells, double *shares, cl_storage_outlet *outlet,
                          cl_storage_slopes *slopes) {
    if (cells < 1 || cells > CL_STORAGE_MAX_CELLS || (slopes && cells != CL_STORAGE_CELLS) ||
        !usable(brick, inlet, dt))
        return CL_BAD_ARGUMENT;
    for (size_t cell = 0; cell < cells; cell++)
        if (!(shares[cell] >= 0 && shares[cell] <= 1)) return CL_BAD_ARGUMENT;

    const double lambda = inlet->lambda;
    double oxygen = OXYGEN, monoxide = MONOXIDE;
    gas_slopes gas;
    memset(&gas, 0, sizeof gas);
    if (lambda >= 1) {
        oxygen += (lambda - 1) * (MONOXIDE + DIOXIDE);
        gas.oxygen[CL_STORAGE_INLET_LAMBDA] = MONOXIDE + DIOXIDE;
    } else {
        monoxide = (OXYGEN + (1 - lambda) * DIOXIDE) / (lambda - 0.5);
        gas.carbon_by_lambda = -(monoxide + DIOXIDE) / (lambda - 0.5);
        gas.monoxide[CL_STORAGE_INLET_LAMBDA] = gas.carbon_by_lambda;
    }

    const double moles = inlet->flow / MOLAR_MASS;
    const double sites = brick->capacity * brick->volume / (double)cells;
    const double contact = sites * PRESSURE / (GAS_CONSTANT * inlet->temperature * moles);
    const double warmth = (1 / REFERENCE_TEMPERATURE - 1 / inlet->temperature) / GAS_CONSTANT;
    conditions at;
    at.uptake = contact * brick->capacity * brick->uptake_rate * exp(brick->uptake_energy * warmth);
    at.release = contact * brick->release_rate * exp(brick->release_energy * warmth);
    at.uptake_back = at.uptake / brick->uptake_equilibrium;
    at.release_back = at.release / brick->release_equilibrium;
    at.carbon = monoxide + DIOXIDE;
    at.fill = moles * dt / sites;
    if (!isfinite(at.uptake + at.release + at.fill)) return CL_BAD_ARGUMENT;

    for (size_t cell = 0; cell < cells; cell++) {
        uptake o2, co;
        shares[cell] = solve_cell(&at, shares[cell], oxygen, monoxide, &o2, &co);
        if (slopes)
            differentiate_cell(&at, cell, shares[cell], &o2, &co, &gas, slopes->shares[cell]);
        oxygen -= o2.taken;
        monoxide -= co.taken;
    }
    const double surplus = (oxygen - monoxide / 2) / at.carbon;
    outlet->oxygen = fmax(oxygen, 0.0);
    outlet->monoxide = fmax(monoxide, 0.0);
    outlet->lambda = 1 + surplus;
    if (slopes) {
        for (size_t k = 0; k < CL_STORAGE_CAUSES; k++)
            slopes->lambda[k] = (gas.oxygen[k] - gas.monoxide[k] / 2) / at.carbon;
        slopes->lambda[CL_STORAGE_INLET_LAMBDA] -= surplus * gas.carbon_by_lambda / at.carbon;
    }
    return CL_OK;
}

cl_status cl_storage_run(const cl_storage_brick *brick, const cl_storage_inlet *inlets, double dt,
                         size_t count, size_t cells, double *shares, double *lambda,
                         double *history, cl_storage_slopes *slopes) {
    for (size_t k = 0; k < count; k++) {
        cl_storage_outlet outlet;
        const cl_status status = cl_storage_step(brick, &inlets[k], dt, cells, shares, &outlet,
                                                 slopes ? &slopes[k] : NULL);
        if (status != CL_OK) return status;
        lambda[k] = outlet.lambda;
        if (history) memcpy(history + k * cells, shares, cells * sizeof *shares);
    }
    return CL_OK;
}
