"""report.html: one file that works off line."""

from rt.record.report.page import render_page, write_report

__all__ = ["render_page", "write_report"]
