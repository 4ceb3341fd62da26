"""Run files, results files, the QCoDeS database, and the files that other tools write."""

from qcodes_parity.storage.database import register_run
from qcodes_parity.storage.foreign.record import Record, open_record
from qcodes_parity.storage.foreign.sweep import read_sweep
from qcodes_parity.storage.results_file import load_results, save_results
from qcodes_parity.storage.run import Run, load_run

__all__ = [
    "Record",
    "Run",
    "load_results",
    "load_run",
    "open_record",
    "read_sweep",
    "register_run",
    "save_results",
]
