"""The files of a run folder, and the JSON in them."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rt.core.printable import encodable
from rt.core.rows import Group, SignalInfo

RUN_FORMAT = 1

APP = "app.toml"
CONTACT = "service.json"  # only while a live run lasts; see rt.calibrate.web.wire
JOURNAL = "journal.bin"
REPORT = "report.html"
SIGNALS = "signals.mf4"
SPOOL = "signals.spool"  # what signals.mf4 is rebuilt from after a kill; gone after a clean end
SUMMARY = "summary.json"

SPOOL_MARK = b"CLSPOOL\0"
SPOOL_FORMAT = 2
SPOOLED_ROWS, SPOOLED_GROUP, SPOOLED_START = b"R", b"G", b"T"
SPOOLED_EVENTS = b"E"  # from format 2 on


def group_to_json(group: Group) -> dict[str, Any]:
    return asdict(group)


def group_from_json(given: Mapping[str, Any]) -> Group:
    signals = [SignalInfo(**{**each, "values": tuple(each["values"])}) for each in given["signals"]]
    return Group(given["name"], given["rate"], signals)


def plain(value: Any) -> Any:
    """What strict JSON can hold: no NumPy types, valid text, and null for NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {encodable(str(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, int):
        return value if value.bit_length() < sys.float_info.max_exp else None
    return None if value is None else encodable(str(value))


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    """Replaces the file in one step, so that a kill or a full disk leaves the old one."""
    draft = folder / f"{SUMMARY}.part"
    draft.write_text(json.dumps(plain(summary), indent=1, ensure_ascii=False) + "\n", "utf-8")
    draft.replace(folder / SUMMARY)
