"""The blocks that exist to trip. No command goes out while one of them cannot see."""

from collections.abc import Sequence

from rt.core.store import Track


class Guards:
    """Follows each guard by its track, which is written by every step and blanked by every loss."""

    def __init__(self, tracks: Sequence[Track] = ()) -> None:
        self._tracks = tracks
        self._steps_before = [0] * len(tracks)

    def judge_afresh(self) -> None:
        """On re-arming: the steps so far no longer count."""
        self._steps_before = [track.state.updates for track in self._tracks]

    def awaited(self) -> list[Track]:
        """Those that have not stepped since the run was last armed."""
        pairs = zip(self._tracks, self._steps_before, strict=True)
        return [track for track, before in pairs if track.state.updates == before]

    def blindness(self) -> str:
        """The reason to trip, if one has stepped and has since lost its sight."""
        for track, before in zip(self._tracks, self._steps_before, strict=True):
            if track.state.cause and track.state.updates != before:
                return f"the guard '{track.name}' cannot see: {track.cause}"
        return ""
