"""Figures and reports."""

from qcodes_parity.plots.live import watch
from qcodes_parity.plots.report import save_figure, write_report

__all__ = ["save_figure", "watch", "write_report"]
