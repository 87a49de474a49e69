"""Reads end-to-end protection from ARXML. cantools keeps only its category and data IDs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from rt.io.can.protection import profile_keys

_NUMBERS = {
    "OFFSET": "offset",
    "CRC-OFFSET": "crc_offset",
    "COUNTER-OFFSET": "counter_offset",
    "DATA-ID-NIBBLE-OFFSET": "data_id_nibble_offset",
    "DATA-OFFSET": "data_offset",
    "DATA-LENGTH": "data_length",
    "MAX-DELTA-COUNTER": "max_jump",
}
# A protection set numbers the modes, and a transformer names them.
_DATA_ID_MODES = {
    **dict.fromkeys(("0", "ALL-16-BIT"), "both"),
    **dict.fromkeys(("1", "ALTERNATING-8-BIT"), "alternating"),
    **dict.fromkeys(("2", "LOWER-8-BIT"), "low"),
    **dict.fromkeys(("3", "LOWER-12-BIT"), "nibble"),
}
_TRANSFORMER_PROPS = ".//{*}END-TO-END-TRANSFORMATION-I-SIGNAL-PROPS-CONDITIONAL"


@dataclass
class Declared:
    """What a database says of a message's protection."""

    keys: dict[str, Any] = field(default_factory=dict)
    """As those of an app file."""
    lacking: str = ""
    """Names the protection, if it is one that we lack."""
    unused_bits: int = 0


class ArxmlProtections:
    """The protection of each PDU, from protection sets and from E2E transformers."""

    def __init__(self, text: str) -> None:
        root = fromstring(text)
        self._by_path = dict(_named(root))
        self._of_sets: dict[str, list[Declared]] = defaultdict(list)
        for protection in root.iterfind(".//{*}END-TO-END-PROTECTION"):
            profile = protection.find("{*}END-TO-END-PROFILE")
            if profile is None or _text(profile, "CATEGORY").upper() == "NONE":
                continue
            for use in protection.iterfind(".//{*}END-TO-END-PROTECTION-I-SIGNAL-I-PDU"):
                declared = _declared(_text(profile, "CATEGORY"), profile, use)
                self._of_sets[_text(use, "I-SIGNAL-I-PDU-REF")].append(declared)

    def of_message(self, autosar: Any) -> Declared:
        """`autosar` is what cantools knows of the message."""
        paths: Sequence[str] = autosar.pdu_paths
        found = [(path, each) for path in paths for each in self._of_pdu(path)]
        path, declared = found[0] if found else ("", Declared())
        if autosar.is_secured:
            declared.lacking = "SecOC authentication"
        elif any(other != found[0] for other in found):
            declared.lacking = "E2E protection of several signal groups"
        elif found and path != paths[0]:
            declared.lacking = "E2E protection of one of its multiplexed parts"
        elif not found and autosar.e2e and str(autosar.e2e.category).upper() != "NONE":
            declared.lacking = "E2E protection whose references cannot be followed"
        return declared

    def _of_pdu(self, path: str) -> Iterator[Declared]:
        if (pdu := self._by_path.get(path)) is None:
            return
        length = 8 * (_number(_text(pdu, "LENGTH")) or 0)
        fill = (_number(_text(pdu, "UNUSED-BIT-PATTERN")) or 0) & 0xFF
        for each in (*self._of_sets.get(path, ()), *self._transformed(pdu, length)):
            rest = length - each.keys.get("data_offset", 0)
            defaults = {"data_length": rest} if each.keys and rest > 0 else {}
            yield Declared(defaults | each.keys, each.lacking, fill)

    def _transformed(self, pdu: Element, length: int) -> Iterator[Declared]:
        mappings = pdu.findall(".//{*}I-SIGNAL-TO-I-PDU-MAPPING")
        for mapping in mappings:
            group = _text(mapping, "I-SIGNAL-GROUP-REF")
            target = self._by_path.get(group or _text(mapping, "I-SIGNAL-REF"))
            if target is None or (props := target.find(_TRANSFORMER_PROPS)) is None:
                continue
            transformer = self._by_path.get(_text(props, "TRANSFORMER-REF"), props)
            description = transformer.find(".//{*}END-TO-END-TRANSFORMATION-DESCRIPTION")
            if not group or description is None:
                yield Declared(lacking="E2E protection of a serialised signal, or with no profile")
                continue
            declared = _declared(_text(description, "PROFILE-NAME"), description, props)
            if declared.keys.get("data_length", length) < length:
                declared.keys["data_offset"] = _group_start(target, mapping, mappings)
            yield declared


def _group_start(group: Element, own: Element, mappings: Sequence[Element]) -> int:
    """The first bit of the first byte that the group covers."""
    members = {(ref.text or "").strip() for ref in group.iterfind(".//{*}I-SIGNAL-REF")}
    parts = (each for each in mappings if each is own or _text(each, "I-SIGNAL-REF") in members)
    starts = (_number(_text(each, "START-POSITION")) for each in parts)
    return min((start // 8 * 8 for start in starts if start is not None), default=0)


def _declared(profile: str, *elements: Element) -> Declared:
    if (keys := profile_keys(profile)) is None:
        return Declared(lacking=f"the E2E profile {profile!r}")
    for element in elements:
        ids = [_number(each.text or "") for each in element.iterfind("{*}DATA-IDS/{*}DATA-ID")]
        if ids:
            keys["data_id"] = ids[0] if len(ids) == 1 else ids
        if mode := _text(element, "DATA-ID-MODE"):
            keys["data_id_mode"] = _DATA_ID_MODES.get(mode, mode)
        for tag, key in _NUMBERS.items():
            if text := _text(element, tag):
                if (number := _number(text)) is None:
                    return Declared(lacking=f"E2E protection with the {tag} {text!r}")
                keys[key] = number
    # Only profiles 1 and 11 place their fields freely. Tools write these for the others too.
    if keys["protection"] not in ("e2e1", "e2e11"):
        keys.pop("crc_offset", None)
        keys.pop("counter_offset", None)
    return Declared(keys)


def _named(root: Element) -> Iterator[tuple[str, Element]]:
    """Each element that has a name, with the path by which others refer to it."""
    pending = [("", root)]
    while pending:
        path, element = pending.pop()
        if len(element) and element[0].tag.endswith("SHORT-NAME"):
            path = f"{path}/{(element[0].text or '').strip()}"
            yield path, element
        pending += [(path, child) for child in element if len(child)]


def _text(element: Element, tag: str) -> str:
    return (element.findtext(f"{{*}}{tag}") or "").strip()


def _number(text: str) -> int | None:
    """AUTOSAR writes integers as C does, so a leading zero means octal."""
    text = text.strip()
    try:
        return int(text, 8 if text[:1] == "0" and text.isdigit() else 0)
    except ValueError:
        return None
