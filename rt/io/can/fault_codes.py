"""The fault codes that J1939's nodes report as active, in their message DM1."""

from typing import NamedTuple

_FAILURE_MODES = {
    0: "far above its normal range",
    1: "far below its normal range",
    2: "erratic or incorrect",
    3: "voltage too high",
    4: "voltage too low",
    5: "current too low, or an open circuit",
    6: "current too high",
    7: "no mechanical response",
    8: "abnormal frequency or pulse width",
    9: "abnormal update rate",
    10: "abnormal rate of change",
    11: "cause not known",
    12: "faulty device",
    13: "out of calibration",
    14: "special instructions",
    15: "slightly above its normal range",
    16: "well above its normal range",
    17: "slightly below its normal range",
    18: "well below its normal range",
    19: "bad data from the network",
    20: "drifted high",
    21: "drifted low",
    31: "condition exists",
}


class FaultCode(NamedTuple):
    """`active` says that it was still in its node's last DM1. Times are in ns."""

    channel: int
    source: int
    spn: int
    fmi: int
    occurrences: int
    first_time: int
    last_time: int
    active: int

    @property
    def failure_mode(self) -> str:
        return _FAILURE_MODES.get(self.fmi, "reserved")
