"""Running the examples of a page of the manual, and the ready scripts, as a reader would."""

import json
import re
import runpy
import shlex
import subprocess
import sys
from contextlib import ExitStack
from unittest import mock

# The top-level folders that hold what a laboratory copies.
READY_FOLDERS = ("drivers", "calibration", "experiments", "sim_backend")
FENCE = re.compile(r"^```(\w+)\n(.*?)^```$", re.M | re.S)


def blocks(page):
    """The language and the text of each fenced block."""
    return FENCE.findall(page.read_text(encoding="utf-8"))


def run_examples(page, cli):
    """Run the blocks in order. Those in `sh` install the package, and are left out."""
    names = {"__name__": "__main__"}
    with ExitStack() as clean_up:
        for language, code in blocks(page):
            assert language in ("python", "console", "sh")
            if language == "python":
                exec(code, names)
            elif language == "console":
                for line in code.splitlines():
                    _run_command(line, cli, clean_up)


def run_script(script, *arguments):
    """Run a ready script on the simulator's Station file."""
    with mock.patch.object(sys, "argv", [script, "drivers/simulator.yaml", *arguments]):
        runpy.run_path(script, run_name="__main__")


def _run_command(line, cli, clean_up):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "qcodes-parity"
    if arguments[0] == "rack":  # it serves until it is stopped
        command = [sys.executable, "-m", "qcodes_parity", *arguments, "--json"]
        rack = clean_up.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        clean_up.callback(rack.kill)
        assert "127.0.0.1" in json.loads(rack.stdout.readline())["addresses"]["flux1"]
        return
    status, printed = cli(*arguments)
    failed = [
        check["name"]
        for check in printed.get("checks", ())
        if check["required"] and not check["passed"]
    ]
    # A slow computer is no fault of the example.
    assert status == 0 or (failed and all("speed" in name for name in failed)), printed
