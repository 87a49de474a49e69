"""Opens the files of a replay for an app: which part of each it reads, and in which units."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from rt.app.app import App
from rt.core.errors import InputError
from rt.core.units import Conversion, conversion, gauge_unit, is_unit
from rt.io.captures import FrameSource, SettingsByFile, TableSource, open_source
from rt.offline.channel_map import ChannelMap

Capture = FrameSource | TableSource


def open_captures(
    paths: Sequence[Path], app: App, flags: SettingsByFile | None = None
) -> list[Capture]:
    """`flags` overrule the app's `[captures]`. A file with frames and signals may give both."""
    flags = flags or SettingsByFile()
    flags.check_files(paths)
    settings = SettingsByFile.from_table(app.captures) | flags
    sources: list[Capture] = []
    for path in paths:
        source = open_source(path, settings.of(path))
        sources += _parts_in_use(app, source) if isinstance(source, FrameSource) else [source]
    for source in sources:
        if isinstance(source, FrameSource):
            source.require_times("a replay")
    return sources


def _parts_in_use(app: App, capture: FrameSource) -> Iterator[Capture]:
    heard = not capture.signal_groups or ChannelMap(app, {}).holds_any(capture)
    names = list(app.columns)
    if not heard:  # the table may hold the CAN signals, decoded
        names += [n for each in app.receptions for n in (each.signal.name, each.signal.short_name)]
    table = capture.signals if names else None
    used = table is not None and any(name in table.columns for name in names)
    if heard or not used:
        yield capture
    if table is not None and (used or not heard):
        yield table


def column_conversion(app: App, name: str, stated: str, warn: Callable[[str], None]) -> Conversion:
    """From the unit that a table states for one of the app's columns, to the one that it wants."""
    wanted = app.column_units.get(name, "")
    if not (stated and wanted) or stated == wanted:
        return Conversion()
    inputs = [each.table for each in app.sources if each.table.column == name]
    if plain := gauge_unit(stated):
        if not any(table.unit or table.offset for table in inputs):
            raise InputError(
                f"'{stated}' is a gauge pressure; give the input the ambient pressure as its "
                f"'offset', or unit = \"{plain}\" if it should stay a gauge pressure"
            )
        if not any(table.offset for table in inputs):
            warn(f"'{stated}' is a gauge pressure, and the input adds no ambient pressure to it")
        return conversion(plain, wanted)
    if not is_unit(stated):
        if any(table.unit for table in inputs):
            warn(
                f"its unit '{stated}' is not known, so it is taken in the input's 'unit', {wanted}"
            )
            return Conversion()
        raise InputError(
            f"its unit '{stated}' is not known, and need not be '{wanted}'; say what it is under "
            f'[captures], as in units = {{ "{name}" = "{wanted}" }}'
        )
    return conversion(stated, wanted)
