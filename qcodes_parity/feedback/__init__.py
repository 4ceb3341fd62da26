"""Active correction: controllers, their tuning, and their export to an FPGA or a Qblox cluster."""

from qcodes_parity.feedback.choosing import make_controller
from qcodes_parity.feedback.controllers import (
    BayesianController,
    Controller,
    GatewareController,
    ThresholdController,
)
from qcodes_parity.feedback.export_q1asm import export_q1asm
from qcodes_parity.feedback.export_verilog import export_verilog
from qcodes_parity.feedback.loop import FeedbackData
from qcodes_parity.feedback.tuning import tune_controller

__all__ = [
    "BayesianController",
    "Controller",
    "FeedbackData",
    "GatewareController",
    "ThresholdController",
    "export_q1asm",
    "export_verilog",
    "make_controller",
    "tune_controller",
]
