"""The options that say how another program's file is to be read."""

from pathlib import Path
from typing import Annotated, Any

import typer


def text_option(metavar: str, words: str) -> Any:
    return typer.Option(metavar=metavar, help=words)


With = Annotated[
    list[Path] | None,
    typer.Option("--with", metavar="FILE", help="Signal 23, if FILE has only 12. Repeat for Q."),
]
Dt = Annotated[str | None, text_option("TIME", "Between samples, if the file does not say.")]
Dataset = Annotated[
    str | None, text_option("NAME[,NAME]", "The arrays with the signals, in order.")
]
Axes = Annotated[str | None, text_option("AXIS,...", "In order: shot, sample, channel, iq.")]
Columns = Annotated[str | None, text_option("A,B[,C,D]", "12,23 or I12,Q12,I23,Q23.")]
TimeColumn = Annotated[str | None, text_option("NAME", "Or none, to ignore the times.")]
TimeUnit = Annotated[str | None, text_option("UNIT", "Such as us.")]
RunId = Annotated[int | None, text_option("N", "The run in a QCoDeS database.")]
