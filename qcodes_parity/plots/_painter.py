"""The process that draws the live view; see `live`.

It reads one frame from each line of its input, as JSON, and answers with one line once that is
drawn: the PNG in base 64, or "drawn" if it has a window, or "no-window" if none can be opened.
"""

import base64
import io
import json
import os
import queue
import signal
import sys
import threading

from matplotlib.figure import Figure

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity.results import Summary, draw

_WINDOW_TITLE = "qcodes-parity"
# Fewer dots per inch than a saved figure has, so that frames are drawn sooner.
_DPI = 80
# How much less priority this process has than the run's, on a Unix scale that ends at 19.
_NICENESS = 10
# The seconds for which the window handles its own events before it looks for a new frame.
_POLL_INTERVAL = 0.05


def main(in_window: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the run's process
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    if in_window:
        _paint_window()
    else:
        _paint_images()


def _paint_images() -> None:
    for line in sys.stdin:
        png = io.BytesIO()
        draw(_frame(line), Figure()).savefig(png, format="png", dpi=_DPI)
        print(base64.b64encode(png.getvalue()).decode(), flush=True)


def _paint_window() -> None:
    """Draw frames until the window is closed or the input ends."""
    from matplotlib import pyplot

    figure = pyplot.figure(_WINDOW_TITLE, dpi=_DPI)
    if figure.canvas.required_interactive_framework is None:
        sys.stdin.readline()
        print("no-window", flush=True)
        return
    # A thread reads the input, so that the window stays responsive between frames.
    lines: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(lines,), daemon=True).start()
    pyplot.show(block=False)
    while pyplot.fignum_exists(_WINDOW_TITLE):
        figure.canvas.start_event_loop(_POLL_INTERVAL)
        if lines.empty():
            continue
        line = lines.get()
        if not line:
            return
        figure.clear()
        draw(_frame(line), figure).canvas.draw()
        print("drawn", flush=True)


def _listen(lines: queue.Queue[str]) -> None:
    """Queue each line of the input, and then an empty one to mark its end."""
    for line in sys.stdin:
        lines.put(line)
    lines.put("")


def _frame(line: str) -> Summary:
    frame = json.loads(line)
    panels = []
    for fields in frame["panels"]:
        curves = [Curve(**curve) for curve in fields["curves"]]
        panels.append(Panel(**{**fields, "curves": curves}))
    return Summary(frame["title"], panels=panels)


if __name__ == "__main__":
    main(sys.argv[1] == "window")
