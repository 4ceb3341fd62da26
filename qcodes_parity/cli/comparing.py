"""The command `compare`, which sets calibrations side by side."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qcodes_parity.cli.common import Json, Overwrite, console, say

if TYPE_CHECKING:
    from qcodes_parity.calibration import Calibration

# A folder with more calibrations is printed as its first and last. A choice: so many columns, with
# their changes, still fit a laptop's terminal.
_MOST_COLUMNS = 3


def compare(
    files: Annotated[
        list[Path], typer.Argument(metavar="CALIBRATION...", help="Files, or a folder of them.")
    ],
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save plots of their history. [default: for a folder, a new history.png in it]",
        ),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Set calibrations side by side, with each change in standard errors.

    Files are taken in the order given, and those in a folder by their dates. Each is set against
    the one before it.
    """
    with console(as_json) as shown:
        from qcodes_parity._util.files import check_target, unused
        from qcodes_parity.calibration import load_calibration
        from qcodes_parity.calibration.comparison import Comparison

        if plot:
            check_target(plot, overwrite)
        folders = [path for path in files if path.is_dir()]
        found: list[tuple[Path, Calibration]] = []
        for path in files:
            found += _calibrations_in(path) if path.is_dir() else [(path, load_calibration(path))]
        if len(found) < 2:
            where = f", and {' and '.join(map(str, folders))} holds {len(found)}" if folders else ""
            raise ValueError(f"a comparison needs two calibrations or more{where}")

        labels = _labels([path for path, _ in found])
        calibrations = dict(zip(labels, (each for _, each in found), strict=True))
        comparison = Comparison(calibrations, bool(folders) and len(found) > _MOST_COLUMNS)
        shown.texts.append(str(comparison))
        shown.data |= comparison.to_json()
        if plot or not folders:
            shown.plot(plot, comparison, overwrite)
            return
        try:
            shown.plot(unused(folders[0] / "history.png"), comparison, overwrite=False)
        except OSError as error:  # a folder that is only to be read can still be compared
            say(f"the history was not plotted ({error}); name a file for it with --plot")


def _calibrations_in(folder: Path) -> "list[tuple[Path, Calibration]]":
    """The calibrations in a folder, the oldest first. The user is told of any other JSON file."""
    from qcodes_parity.calibration import load_calibration
    from qcodes_parity.calibration.comparison import created_in_utc

    found = []
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() == ".json" and path.is_file():
            try:
                found.append((path, load_calibration(path)))
            except (ValueError, OSError) as error:
                say(f"left out: {error}")
    return sorted(found, key=lambda pair: created_in_utc(pair[1]))


def _labels(paths: Sequence[Path]) -> list[str]:
    """A heading for each file: its name, or as much more as it takes to tell it from the others."""
    names = Counter(path.name for path in paths)
    labels = [path.name if names[path.name] == 1 else str(path) for path in paths]
    repeats = Counter(labels)
    return [
        label if repeats[label] == 1 else f"{label} ({number})"
        for number, label in enumerate(labels, 1)
    ]
