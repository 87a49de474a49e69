"""Reads what loggers and test cells write: CAN captures as frames, tables as samples."""

from rt.io.captures.detect import open_source
from rt.io.captures.order import merge
from rt.io.captures.settings import Settings, SettingsByFile
from rt.io.captures.source import FrameSource, TableSource

__all__ = ["FrameSource", "Settings", "SettingsByFile", "TableSource", "merge", "open_source"]
