"""Lasting flips as a CSV file, written piece by piece."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from qcodes_parity._analysis.flip_report import flips_frame
from qcodes_parity._analysis.flips import FLIP_DTYPE, Flips
from qcodes_parity._util.files import new_file


def write_flips(
    path: Path, pieces: Mapping[str, Iterable[Flips]], dt: float, overwrite: bool
) -> None:
    """`pieces` holds each tracker's flips."""
    columns = ["tracker", *flips_frame(np.empty(0, FLIP_DTYPE), dt).columns]
    with (
        new_file(path, overwrite) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        file.write(",".join(columns) + "\n")
        for name, own in pieces.items():
            for flips in own:
                frame = (
                    flips_frame(flips, dt).round({"confidence": 6, "time": 15}).assign(tracker=name)
                )
                frame[columns].to_csv(file, header=False, index=False, lineterminator="\n")
