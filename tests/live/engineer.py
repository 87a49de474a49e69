"""A service that does what an engineer would. It has a module of its own for a spawn to import."""

import threading

from rt.core.errors import InputError
from rt.io.can.frames import FRAME_STRUCT, pack_frame
from rt.live.service import Service
from tests.live.bench import SAFE, until


class Operator(Service):
    listens = frozenset({(0, 0x100, False)})
    sends = frozenset({(0, 0x7E0, False)})

    def __init__(self):
        self.sent_values, self.heard, self.refusals = [], set(), []

    def start(self, link):
        self.link = link
        threading.Thread(target=self.operate, daemon=True).start()

    def rows(self, rows):
        for group, _, values in rows:
            if group.name == "Command":
                self.sent_values += values[:, 0].tolist()

    def frames(self, frames):
        self.heard |= {frame[1] for frame in FRAME_STRUCT.iter_unpack(frames)}

    def finish(self):
        return {"operator": {"heard": sorted(self.heard), "refusals": self.refusals}}

    def await_value(self, value):
        until(lambda: self.sent_values[-5:] == [value] * 5)
        # A busy gateway drops frames rather than send them late, so wait for some to get out.
        before = self.frames_out()
        until(lambda: self.frames_out() > before + 3)

    def frames_out(self):
        return self.link.status()["buses"]["bench"]["sent"]

    def operate(self):
        link = self.link
        try:
            self.await_value(100)
            link.send_frames(pack_frame(0, 0x7E1, b"\2") + pack_frame(0, 0x7E0, b"\1"))
            for refused in ({"set": {"double.gain": 11}}, {"arm": True}):
                try:
                    link.command(refused)
                except InputError as error:
                    self.refusals.append(str(error))
            link.command({"set": {"double.gain": 3}})
            self.await_value(150)
            link.command({"trip": "the button"})
            self.await_value(SAFE)
            link.command({"arm": True})
            self.await_value(150)
        finally:
            link.command({"stop": True})


class Broken(Service):
    def rows(self, rows):
        raise RuntimeError("a bug")
