"""Run files, and the files that other tools write."""

from qcodes_parity.storage.database import register_run
from qcodes_parity.storage.results_file import load_results, save_results
from qcodes_parity.storage.run import Run, load_run

__all__ = ["Run", "load_results", "load_run", "register_run", "save_results"]
