"""The commands that deal with the instruments alone: `rack`, `check` and `recover`."""

import contextlib
import time
from pathlib import Path
from typing import Annotated

import typer

from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.cli.common import (
    CalibrationFile,
    Json,
    Output,
    Overwrite,
    Seed,
    StationName,
    Stride,
    Trackers,
    console,
    open_readout,
    say,
)
from qcodes_parity.cli.signals import endings_as_ctrl_c

# While the rack is served, the main thread only waits for Ctrl-C, in sleeps of this many seconds.
_IDLE_SLEEP = 0.2


def rack(
    output: Output = Path("rehearsal.yaml"),
    device: Annotated[str, typer.Option(help="A preset or a device file.")] = "published",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Serve a simulated chip as SCPI instruments on this computer, until Ctrl-C.

    Writes a Station file for them, and takes it away again unless it was edited.
    """
    # The file is taken away within `endings_as_ctrl_c`. Once that is left, Windows ends a program
    # whose console has been closed.
    with endings_as_ctrl_c(), contextlib.ExitStack() as stack:
        with console(as_json) as shown:
            from qcodes_parity._util.files import write_text
            from qcodes_parity.sim_backend import RehearsalRack

            running = stack.enter_context(RehearsalRack(device, seed))
            text = running.station_yaml()
            with interrupts_deferred():
                write_text(output, text, overwrite)
                stack.callback(_remove_unless_edited, output, text)
            shown.data["addresses"] = {
                name: server.address for name, server in running.servers.items()
            }
            shown.wrote(station=output)
        with contextlib.suppress(KeyboardInterrupt):
            say(f"The rack is running. In another terminal: qcodes-parity check {output}")
            while True:
                time.sleep(_IDLE_SLEEP)


def _remove_unless_edited(path: Path, text: str) -> None:
    with interrupts_deferred():
        if path.is_file() and path.read_bytes().splitlines() == text.encode().splitlines():
            path.unlink()


def check(
    station: StationName,
    calibration: CalibrationFile = None,
    trackers: Trackers = None,
    stride: Stride = None,
    raw_folder: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also test this disk's speed for raw codes.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Test connections, limits, channels, noise and speed. No bias moves."""
    with console(as_json) as shown:
        from qcodes_parity.calibration import load_calibration
        from qcodes_parity.experiments import check_station

        saved = load_calibration(calibration) if calibration else None
        with open_readout(station, seed) as readout:
            result = check_station(
                readout, saved, trackers or None, raw_folder=raw_folder, stride=stride
            )
        shown.show(result, judge=True)


def recover(station: StationName, as_json: Json = False) -> None:
    """Put back what a killed program left: switch its pumps off, and ramp its biases back."""
    with console(as_json) as shown:
        with open_readout(station) as readout:
            result = readout.recover()
        shown.show(result, judge=True)
