"""Lasting flips as a CSV file, written piece by piece."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from qcodes_parity._analysis.flips import FLIP_DTYPE, Flips
from qcodes_parity._analysis.tables import flips_frame
from qcodes_parity._analysis.validity import LeftOut
from qcodes_parity._util.files import new_file

# Digits after the point. A confidence is saved as float32, and times are rounded so that the
# product of a sample and dt prints without a tail of rounding error.
_DECIMALS = {"confidence": 6, "time": 15}


def write_flips(
    path: Path, pieces: Mapping[str, Iterable[Flips]], dt: float, left_out: LeftOut, overwrite: bool
) -> None:
    """Write the table of `Run.flips` for several trackers. `pieces` holds their flips by label."""
    columns = ["tracker", *flips_frame(np.empty(0, FLIP_DTYPE), dt, left_out).columns]
    with (
        new_file(path, overwrite) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        file.write(",".join(columns) + "\n")
        for name, tracker_pieces in pieces.items():
            for flips in tracker_pieces:
                frame = flips_frame(flips, dt, left_out).round(_DECIMALS).assign(tracker=name)
                frame[columns].to_csv(file, header=False, index=False, lineterminator="\n")
