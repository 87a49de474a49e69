"""The CAN identifiers of ISO 15765-4, and those of an ECU that has its own."""

from dataclasses import dataclass

from rt.io.can.frames import EXTENDED
from rt.io.device import IdFilter

ENGINE_RESPONSE = 0x7E8
_RESPONSES = {False: IdFilter(0x7E8, False, 0x7F8), True: IdFilter(0x18DAF100, True, 0x1FFFFF00)}
_REQUESTS = {False: IdFilter(0x7E0, False, 0x7F8), True: IdFilter(0x18DA00F1, True, 0x1FFF00FF)}
_EVERYONE = {False: 0x7DF, True: 0x18DB33F1}


def usual_request_id(response_id: int) -> int | None:
    if _RESPONSES[False].matches(response_id, 0):
        return response_id - 8
    if response_id >> 16 & 0xFF == 0xDA:  # the two addresses change places
        return response_id & ~0xFFFF | (response_id & 0xFF) << 8 | response_id >> 8 & 0xFF
    return None


@dataclass(frozen=True)
class Addresses:
    """Without `response_id`, every ECU is heard. With `functional`, PIDs are asked of them all."""

    extended: bool
    functional: bool
    request_id: int | None = None
    response_id: int | None = None

    @property
    def flags(self) -> int:
        return EXTENDED if self.extended else 0

    @property
    def everyone(self) -> int:
        return _EVERYONE[self.extended]

    @property
    def addressed(self) -> int:
        """The response identifier of the ECU that is asked alone."""
        return ENGINE_RESPONSE if self.response_id is None else self.response_id

    @property
    def responses(self) -> IdFilter:
        own = self.response_id
        return _RESPONSES[self.extended] if own is None else IdFilter(own, self.extended)

    @property
    def requests(self) -> list[IdFilter]:
        own = self.request_id
        physical = _REQUESTS[self.extended] if own is None else IdFilter(own, self.extended)
        return [physical, IdFilter(self.everyone, self.extended)] if self.functional else [physical]

    def request_to(self, response_id: int) -> int:
        """The identifier on which this ECU alone listens."""
        own = self.request_id
        return (usual_request_id(response_id) or 0) if own is None else own
