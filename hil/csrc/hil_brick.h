/* A three-way catalyst's brick in 15 slices, each with its own temperature and stored oxygen.
 * Gas passes the slices by upwind differences; storage advances in explicit steps of 0.5 ms. */
#ifndef HIL_BRICK_H
#define HIL_BRICK_H

#define HIL_BRICK_SLICES 15

typedef struct {
    double ceria;                         /* sites, mol/m^3 */
    double activity;                      /* factor on both rate constants */
    double oxidised[HIL_BRICK_SLICES];    /* share of the sites, 0 to 1 */
    double temperature[HIL_BRICK_SLICES]; /* K */
    /* Results of the last step. */
    double oxygen, monoxide, dioxide; /* mole fractions at the outlet */
    double mean_oxidised;
} hil_brick;

/* Advances by `dt` seconds, at most 1, with `flow` in kg/s at `gas_temperature` in K. */
void hil_brick_step(hil_brick *self, double dt, double flow, double gas_temperature, double lambda);

#endif
