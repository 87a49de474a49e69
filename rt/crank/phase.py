"""Where on the wheel the cylinders fire: from a cam sensor, or from the ripple of the speed."""

import numpy as np

from rt.core.ports import Array
from rt.crank.cam import CamPhase
from rt.crank.mechanics import Mechanics
from rt.crank.tdc import FiringPhase
from rt.crank.wheel import Wheel

SYNC_STATES = ("none", "wheel", "firing", "numbered")
NONE, WHEEL, FIRING, NUMBERED = range(4)


class Phase:
    """Joins what the set-up, the cam and the ripple say into `origin`: the wheel's angle, in
    degrees, at cylinder 1's firing TDC. `sync` says how far that is known."""

    _CAM_PATIENCE = 5  # cycles, after which the cylinders get arbitrary numbers
    _MOST_CHECKED = 5  # cylinders; with more, the ripple is too often in doubt to query gap_to_tdc
    _MOST_DISAGREEMENT = 25.0  # degrees
    _PLAINLY = 0.98

    def __init__(
        self,
        wheel: Wheel,
        cylinders: int,
        mechanics: Mechanics | None,
        gap_to_tdc: float | None,
        has_cam: bool,
        *,
        first_release: bool = False,
    ) -> None:
        self.cam = CamPhase(wheel, patterns=not first_release)
        self.origin = gap_to_tdc or 0.0
        self.sync = WHEEL
        self._wheel = wheel
        self._interval = 720.0 / (cylinders or 2)
        self._odd = cylinders % 2 == 1
        self._gap_to_tdc = gap_to_tdc
        self._has_cam = has_cam
        self._finder: FiringPhase | None = None
        self._checker: FiringPhase | None = None
        self._on_nose = bool(mechanics and mechanics.nose_swing is not None)
        if mechanics:
            self._finder = FiringPhase(mechanics, len(wheel.angles), careful=not first_release)
        if mechanics and gap_to_tdc is not None and cylinders <= self._MOST_CHECKED:
            self._checker = FiringPhase(mechanics, len(wheel.angles), careful=True)
        self._found: float | None = None
        self._cycles = 0
        self._best = WHEEL
        self._arbitrary = 0
        self._found_offset: float | None = None
        self.forget()

    def forget(self) -> None:
        """The count of turns was lost."""
        self.cam.forget()
        if self._finder:
            self._finder.forget()
        # Where every turn has its firings at the same teeth, they need not be found again.
        if self._wheel.repeats > 1 or self._odd:
            self._found = None
        self._cycles = 0
        self._update()

    def add_cam_edge(self, angle: float) -> None:
        before = self.cam.reference
        self.cam.add_edge(angle)
        if self.cam.reference != before:
            self._update()

    def add_cycle(self, speeds: Array, first_angle: float) -> None:
        self._cycles += 1
        given = self.sync == NUMBERED or (self.sync == FIRING and self._is_given())
        if given and self._checker and not self._checker.full:
            self._checker.add_cycle(speeds, first_angle - self.origin)
        if self._finder and self.sync == WHEEL and self._found is None and not self._is_given():
            self._finder.add_cycle(speeds, first_angle)
            if self._offset_holds():
                candidates = (self._gap_to_tdc or 0.0) + np.array([0.0, 360.0])
            else:
                candidates = np.arange(0.0, self._interval, 2.0)
            self._found = self._finder.choose(candidates)
        self._update()
        self._arbitrary += self._cycles == self._CAM_PATIENCE + 1 and self.cam.reference is None

    def warnings(self) -> list[str]:
        notes = []
        if self._best == WHEEL:
            notes.append(f"no firing TDC was found, so crank_angle is NaN; {self._cure()}")
        if self._found_offset is not None:
            notes.append(
                f"gap_to_tdc is not given; the speed's ripple puts a firing TDC about "
                f"{self._found_offset:.0f} deg after the gap, and that is taken for cylinder 1's"
            )
        notes += self._query_offset()
        if not self._has_cam or not self.cam.edges:
            notes.append("there is no cam signal, so the cylinders' numbering is arbitrary")
        elif self._arbitrary:
            cause = (
                "come the same in both turns; its other edges may differ, see cam_edge"
                if self.cam.teeth
                else "do not repeat from cycle to cycle"
            )
            notes.append(f"the cylinders' numbering is arbitrary, since the cam's edges {cause}")
        elif self.cam.crossed:
            notes.append(
                "the cam's reference edge moves across a gap of the wheel. The cylinders kept "
                "their numbers, but a run that begins with the cam moved would give them others"
            )
        return notes

    def _cure(self) -> str:
        if self.cam.edges and self._cycles < self._CAM_PATIENCE and self.cam.reference is None:
            return "the cam has to show two cycles in sync, and the run was shorter"
        given = (("a cam", self.cam.reference), ("gap_to_tdc", self._gap_to_tdc))
        lacking = " and ".join(name for name, value in given if value is None)
        if self.cam.edges:
            lacking = lacking.replace("a cam", "a cam whose two turns differ")
        if not self._finder:
            return f"that takes {lacking}, or the crank's data in [engine]"
        return (
            f"the speed's ripple leaves it in doubt. That takes {lacking}, or a few cycles at a "
            "lower speed or a higher load, with any elastic load and the wheel_position in [engine]"
        )

    def _query_offset(self) -> list[str]:
        """Holds the TDCs that gap_to_tdc gives against those that the ripple shows."""
        checker, half = self._checker, 0.5 * self._interval
        if not (checker and checker.ready):
            return []
        candidates = np.arange(-half, half, 2.0)
        if abs(late := checker.choose(candidates) or 0.0) > self._MOST_DISAGREEMENT:
            return [
                f"gap_to_tdc looks wrong: the speed's ripple puts the firing TDCs about "
                f"{abs(late):.0f} deg {'later' if late > 0 else 'earlier'}, and so the cylinders' "
                "estimates may be mixed up"
            ]
        if checker.doubt(np.arange(-4.0, 5.0, 2.0)).other_end > self._PLAINLY:
            end = "flywheel" if self._on_nose else "nose"
            return [
                f"the speed's ripple looks like that of a wheel on the {end}; if it is there, "
                f'write wheel_position = "{end}" in [engine]'
            ]
        return []

    def _offset_holds(self) -> bool:
        """Whether gap_to_tdc fixes the angle within a turn, even without a cam."""
        return self._gap_to_tdc is not None and self._wheel.repeats == 1

    def _is_given(self) -> bool:
        """Whether it also points to a firing in either turn."""
        return self._offset_holds() and not self._odd

    def _update(self) -> None:
        reference, offset = self.cam.reference, self._gap_to_tdc
        self.sync = FIRING
        if reference is not None and offset is not None:
            self.origin, self.sync = reference + offset, NUMBERED
        elif reference is None and self._has_cam and self._cycles < self._CAM_PATIENCE:
            self.sync = WHEEL
        elif offset is not None and self._is_given():
            self.origin = offset
        elif self._found is None:
            self.sync = WHEEL
        elif self._offset_holds():
            self.origin = self._found
        else:
            # A TDC that seems to be just before the gap's end is taken to be at it.
            after = (self._found - (reference or 0.0) + 10.0) % self._interval - 10.0
            self.origin = 6.0 * round(((reference or 0.0) + after) / 6.0)
            if offset is None and (reference is not None or self._wheel.repeats == 1):
                self._found_offset = after
        self._best = max(self._best, self.sync)
