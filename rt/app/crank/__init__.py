"""The `[crank]` table, and the source of angle that it describes."""

from rt.app.crank.table import Crank, read_crank

__all__ = ["Crank", "read_crank"]
