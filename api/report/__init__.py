"""The self-contained HTML report."""

from .page import render_summary, write_report

__all__ = ["render_summary", "write_report"]
