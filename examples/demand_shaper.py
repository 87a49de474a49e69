"""A block of your own. Its declaration gives it checks, recording, calibration and a plot."""

from rt import Block, Input, Output, Param, Plot


class DemandShaper(Block):
    """Lets the torque demand rise only so fast, which gives the burned gas time to clear."""

    pedal = Input("Pa", "IMEP that the driver asks for")
    imep_demand = Output("Pa", "IMEP that the engine is asked for")
    rise = Param(10e5, "Pa/s", "fastest rise of the demand", low=1e5, high=100e5)

    plots = (Plot("IMEP", "bar", ["pedal", "imep_demand"]),)

    def start(self) -> None:
        self.highest = float("inf")

    def step(self, dt: float) -> None:
        self.imep_demand = min(self.pedal, self.highest + self.rise * dt)
        self.highest = self.imep_demand
