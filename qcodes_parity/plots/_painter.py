"""The live view's own process: reads frames as lines of JSON, and answers each once it is drawn."""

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


def main(in_window: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the run's process
    if hasattr(os, "nice"):
        os.nice(10)
    if not in_window:
        for line in sys.stdin:
            png = io.BytesIO()
            draw(_frame(line), Figure()).savefig(png, format="png", dpi=80)
            print(base64.b64encode(png.getvalue()).decode(), flush=True)
        return
    from matplotlib import pyplot

    figure = pyplot.figure("qcodes-parity", dpi=80)
    if figure.canvas.required_interactive_framework is None:
        sys.stdin.readline()
        print("no-window", flush=True)
        return
    lines: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(lines,), daemon=True).start()
    pyplot.show(block=False)
    while pyplot.fignum_exists("qcodes-parity"):
        figure.canvas.start_event_loop(0.05)
        if not lines.empty():
            if not (line := lines.get()):
                return
            figure.clear()
            draw(_frame(line), figure).canvas.draw()
            print("drawn", flush=True)


def _listen(lines: "queue.Queue[str]") -> None:
    for line in sys.stdin:
        lines.put(line)
    lines.put("")


def _frame(line: str) -> Summary:
    frame = json.loads(line)
    panels = [Panel(**p | {"curves": [Curve(**c) for c in p["curves"]]}) for p in frame["panels"]]
    return Summary(frame["title"], panels=panels)


if __name__ == "__main__":
    main(sys.argv[1] == "window")
