"""The law of stock.toml as one tight block: no checks for NaN, and only two recorded signals."""

from math import exp, tau

from rt import Axis, Block, Curve, Input, Map, Output

SPEED, LOAD = Axis("speed", "rpm", [1000, 2500, 4000]), Axis("load", "bar", [0, 8, 16])
TARGET = Map(SPEED, LOAD, [[100, 120, 140], [105, 160, 220], [110, 170, 230]])
DERATE = Curve(Axis("air", "kg/h", [0, 300, 600]), [1, 1, 0.8])
BASE = Map(SPEED, Axis("p", "kPa", [100, 160, 230]), [[60, 30, 10], [70, 45, 25], [80, 60, 40]])
AIR_TARGET = Map(SPEED, LOAD, [[40, 70, 100], [100, 200, 330], [180, 330, 520]])
KP = Curve(Axis("speed", "rpm", [1000, 4000]), [-0.6, -0.2])


def integrate(direct, integral, growth):
    """The command between 0 and 100, and the integral, which grows only up to a limit."""
    command = direct + integral + growth
    if command > 100.0:
        return 100.0, max(integral, 100.0 - direct) if growth > 0.0 else integral + growth
    if command < 0.0:
        return 0.0, min(integral, -direct) if growth < 0.0 else integral + growth
    return command, integral + growth


class Law(Block):
    speed, load, boost, air = Input("rpm"), Input("bar"), Input("kPa"), Input("kg/h")
    vanes, egr = Output("%"), Output("%")

    def start(self):
        self.is_first, self.loaded, self.enable, self.was_enabled = True, False, False, False
        self.lag = self.held = self.slope = self.boost_integral = self.air_integral = 0.0
        self.waited = -1.0

    def step(self, dt):
        load, is_first = self.load, self.is_first
        if is_first:
            self.is_first = False
            self.speed_f, self.boost_f, self.air_f = self.speed, self.boost, self.air
        fast = exp(-tau * 8 * dt)
        self.speed_f = speed = self.speed + (self.speed_f - self.speed) * exp(-tau * 5 * dt)
        self.boost_f = boost = self.boost + (self.boost_f - self.boost) * fast
        self.air_f = air = self.air + (self.air_f - self.air) * fast

        setpoint = TARGET(speed, load) * DERATE(air)
        if not is_first:
            setpoint = min(max(setpoint, self.setpoint - 200 * dt), self.setpoint + 60 * dt)
        self.setpoint = setpoint
        self.lag = self.held + (self.lag - self.held) * exp(-dt / 0.2)
        self.held = BASE(speed, setpoint)
        lead = 2 * self.held - self.lag

        self.loaded = load >= 4 or (self.loaded and load > 3)
        if (self.loaded and speed > 1000) == self.enable:
            self.waited = -1.0
        else:
            self.waited = 0.0 if self.waited < 0.0 else self.waited + dt
            if self.waited >= 0.1 - 1e-9:
                self.enable, self.waited = not self.enable, -1.0

        error, air_error = setpoint - boost, AIR_TARGET(speed, load) - air
        if not is_first:
            self.slope += (1 - exp(-dt / 0.05)) * ((error - self.error) / dt - self.slope)
        self.error = error
        if self.enable:
            time = dt if self.was_enabled else 0.0
            direct = lead + KP(speed) * error - 0.02 * self.slope
            vanes, self.boost_integral = integrate(direct, self.boost_integral, -0.5 * error * time)
            growth = -0.4 * air_error * time
            egr, self.air_integral = integrate(-0.1 * air_error, self.air_integral, growth)
        else:
            vanes, egr = min(max(lead, 0.0), 100.0), 0.0
            self.boost_integral = self.air_integral = 0.0
        self.was_enabled = self.enable

        self.vanes = min(max(vanes + 0.5 * max(-error - 20, 0.0), 5.0), 95.0)
        egr = min(max(egr, 2.0), 80.0)
        self.egr = egr if is_first else min(max(egr, self.egr - 100 * dt), self.egr + 100 * dt)
