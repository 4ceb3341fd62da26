"""`export verilog` and `export q1asm`."""

from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity.cli.common import Json, Overwrite, console
from qcodes_parity.cli.reading import text_option

Known = Annotated[
    Path, typer.Option("--calibration", metavar="FILE", help="Supplies the settings.")
]
Folder = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")]
Latency = Annotated[str, text_option("TIME", "From a step's end until its pulse shows.")]
_CORES = "bayesian, exponential, boxcar, half-boxcar or double-threshold; settings may follow."


def verilog(
    calibration: Known,
    output: Folder,
    tracker: Annotated[str, text_option("NAME[,KEY=VALUE]", _CORES)] = "bayesian",
    state: Annotated[str, text_option("BITS", "The encoding at a reset.")] = "000",
    latency: Latency = "500ns",
    feedback: Annotated[
        bool, typer.Option("--feedback", help="Choose settings for keeping --state, not watching.")
    ] = False,
    vectors: Annotated[int, typer.Option(help="Samples for the test bench.")] = 20_000,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a tracker for an FPGA, with its register map and a test bench."""
    with console(as_json) as shown:
        from qcodes_parity.calibration import load_calibration
        from qcodes_parity.feedback import export_verilog

        known = load_calibration(calibration)
        shown.show(
            export_verilog(
                known,
                output,
                tracker,
                state=state,
                latency=latency,
                feedback=feedback,
                vectors=vectors,
                overwrite=overwrite,
            )
        )
        shown.wrote(verilog=output / "parity_tracker.v")


def q1asm(
    calibration: Known,
    output: Folder,
    controller: Annotated[
        str, text_option("NAME[,KEY=VALUE]", "tuned or published; settings may follow.")
    ] = "tuned",
    state: Annotated[str, text_option("BITS", "What is prepared and kept.")] = "101",
    bin_: Annotated[str, typer.Option("--bin", metavar="TIME", help="One step.")] = "400ns",
    latency: Latency = "1100ns",
    acquisition_delay: Annotated[str, text_option("TIME", "Of that, in the fridge.")] = "160ns",
    duration: Annotated[str, text_option("TIME", "Of each shot.")] = "100us",
    repetitions: Annotated[int, typer.Option(help="How many shots.")] = 1,
    full_scale: Annotated[float, typer.Option(metavar="DBM", help="A tone at amplitude 1.")] = 0.0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write the threshold controller for a Qblox cluster."""
    with console(as_json) as shown:
        from qcodes_parity.calibration import load_calibration
        from qcodes_parity.feedback import export_q1asm, make_controller

        known = load_calibration(calibration)
        given = (
            None if controller == "tuned" else make_controller(controller, known, latency, state)
        )
        shown.show(
            export_q1asm(
                known,
                output,
                given,
                state=state,
                bin=bin_,
                latency=latency,
                acquisition_delay=acquisition_delay,
                duration=duration,
                repetitions=repetitions,
                full_scale=full_scale,
                overwrite=overwrite,
            )
        )
        shown.wrote(settings=output / "controller.json")
