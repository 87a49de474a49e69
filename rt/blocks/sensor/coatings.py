"""Polymer coatings of SH-SAW sensors in water, from Tables 4.1 and 4.2 of Sothivelr's thesis."""

from typing import NamedTuple


class Analyte(NamedTuple):
    """How a coating answers one analyte. Each standard deviation is in its quantity's unit."""

    time_constant: float  # s
    time_constant_std: float
    sensitivity: float  # Hz/ppm; the tables give its size, and the frequency falls
    sensitivity_std: float


COATINGS = {
    "PEA": {  # poly(ethyl acrylate), 1.0 µm
        "benzene": Analyte(36.1, 10.0, -244.0, 27.0),
        "toluene": Analyte(76.7, 6.0, -690.0, 160.0),
        "ethylbenzene": Analyte(204.0, 4.5, -2240.0, 460.0),
    },
    "PECH": {  # poly(epichlorohydrin), 0.6 µm
        "benzene": Analyte(26.5, 8.4, -109.0, 9.0),
        "toluene": Analyte(77.6, 2.8, -435.0, 25.0),
        "ethylbenzene": Analyte(175.0, 13.0, -1450.0, 240.0),
    },
    "PIB": {  # polyisobutylene, 0.8 µm
        "benzene": Analyte(29.3, 7.8, -63.0, 5.0),
        "toluene": Analyte(84.2, 6.5, -344.0, 43.0),
        "ethylbenzene": Analyte(245.0, 14.0, -1670.0, 10.0),
    },
}
