"""What a command does about the differences between shells: file names, and the output's encoding.

A Unix shell expands `~` and `*.h5` before the program starts, while cmd and PowerShell pass them
on. Typer's own remedy rewrites every argument, notes and output files included, so it is switched
off. Here only file names are touched, and wildcards count only in the names of files to be read.
"""

import functools
import glob
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from qcodes_parity._util.files import as_path

# The parameters that name one file to be read. A list of paths is always read, whatever its name.
_SINGLE_INPUTS = ("file", "calibration", "station")


def with_paths_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that it gets `~` expanded in all paths, and wildcards in its inputs."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        command(**{name: _expanded(name, value) for name, value in arguments.items()})

    return run


def write_logs_as_utf8() -> None:
    """Make output that goes to a file or a pipe UTF-8, unless PYTHONIOENCODING asks otherwise.

    Windows would use a legacy code page there, which has no Greek letters.
    """
    is_chosen_by_user = bool(os.environ.get("PYTHONIOENCODING"))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            keeps_encoding = is_chosen_by_user or stream.isatty()
            encoding = stream.encoding if keeps_encoding else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _expanded(parameter: str, value: Any) -> Any:
    """The value of one of a command's parameters, with `~` and wildcards expanded as they apply."""
    if isinstance(value, list) and all(isinstance(item, Path) for item in value):
        all_files = []
        for path in map(as_path, value):
            all_files += _files_matching(path) or [path]
        return all_files
    if isinstance(value, Path):
        value = as_path(value)
    if parameter not in _SINGLE_INPUTS or not isinstance(value, Path | str):
        return value
    files = _files_matching(as_path(value))
    if len(files) > 1:
        raise typer.BadParameter(f"{value} matches {len(files)} files, but only one can be given")
    return type(value)(files[0]) if files else value


def _files_matching(path: Path) -> list[Path]:
    """The files that `path` matches as a pattern, in order; none if a file has that very name.

    `*` and `?` cannot be part of a name on Windows, but brackets can. So brackets are taken as they
    are typed, and as a set of characters only if that finds several files or stands beside a
    wildcard. A mistaken `run[1].h5` therefore never reads `run1.h5`.
    """
    if os.path.lexists(path):
        return []
    pattern = str(path)
    with_literal_brackets = pattern.replace("[", "[[]")
    names = _matches(with_literal_brackets)
    if not names:
        names = _matches(pattern)
        if len(names) == 1 and "*" not in pattern and "?" not in pattern:
            return []
    return [Path(name) for name in names]


def _matches(pattern: str) -> list[str]:
    return sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207  # Path.glob needs a base
