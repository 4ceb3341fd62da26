"""The command `jumps`, which analyses a record of one two-level signal."""

from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity.cli import reading
from qcodes_parity.cli.common import Decimal, Json, Overwrite, console, text_option


def jumps(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the jump times as CSV."),
    ] = None,
    plot: Annotated[
        Path | None, text_option("FILE", "Save the trace, dwell times and spectrum as a figure.")
    ] = None,
    paired: Annotated[
        Path | None,
        typer.Option("--with", metavar="FILE", help="The file of Q, if FILE holds only I."),
    ] = None,
    dt: reading.Dt = None,
    dataset: reading.Dataset = None,
    axes: reading.Axes = None,
    columns: Annotated[
        str | None, text_option("A[,B]", "The signal, or its two quadratures.")
    ] = None,
    time_column: reading.TimeColumn = None,
    time_unit: reading.TimeUnit = None,
    decimal: Decimal = None,
    run_id: reading.RunId = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find tau, the rates and the jumps of one two-level signal.

    FILE holds one real or complex signal, as a stream or as shots: a parity, a charge parity or a
    single qubit. It may be in any format that replay reads. rate_up is the rate of leaving the
    level on which the signal spends most time.
    """
    with console(as_json) as shown:
        from qcodes_parity import experiments
        from qcodes_parity._util.files import check_target, write_text

        inputs = [file, paired] if paired else [file]
        for path in filter(None, (output, plot)):
            check_target(path, overwrite)
            if path.exists() and any(map(path.samefile, inputs)):
                raise ValueError(f"{path} is the record itself")
        if output and plot and output.resolve() == plot.resolve():
            raise ValueError("the jump times and the figure need a file each")
        result = experiments.jumps(
            inputs if paired else file,
            dt=dt,
            dataset=dataset,
            axes=axes,
            columns=columns,
            time_column=time_column,
            time_unit=time_unit,
            decimal=decimal,
            run_id=run_id,
        )
        shown.show(result, judge=True)
        if output:
            table = result.times().round({"confidence": 6})
            text = table.to_csv(index=False, lineterminator="\n", float_format="%.15g")
            write_text(output, text, overwrite)
            shown.wrote(jumps=output)
        shown.plot(plot, result, overwrite)
        if not (output or plot):
            shown.texts.append("Add -o jumps.csv for the times, or --plot jumps.png for a figure.")
