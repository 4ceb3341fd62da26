"""The options that say how another program's file is to be read."""

from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity.cli.common import text_option

With = Annotated[
    list[Path] | None,
    typer.Option(
        "--with",
        metavar="FILE",
        help="The file of signal 23, if FILE holds only 12. If FILE holds only I12, repeat this "
        "for Q12, I23 and Q23.",
    ),
]
Dt = Annotated[
    str | None, text_option("TIME", "The time between samples, if the file does not say.")
]
Dataset = Annotated[
    str | None, text_option("NAME[,NAME]", "The arrays with the signals, in order.")
]
Axes = Annotated[
    str | None,
    text_option("AXIS,...", "What each axis of the array counts: shot, sample, channel or iq."),
]
Columns = Annotated[
    str | None,
    text_option("A,B[,C,D]", "The columns of the signals, in the order 12,23 or I12,Q12,I23,Q23."),
]
TimeColumn = Annotated[
    str | None, text_option("NAME", "The column of times; or none, to ignore the times.")
]
TimeUnit = Annotated[str | None, text_option("UNIT", "The unit of the times, such as us.")]
RunId = Annotated[int | None, text_option("N", "The run in a QCoDeS database.")]
