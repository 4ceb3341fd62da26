"""Inject faults into the calls beneath the drivers, and check the promises of docs/safety.md.

The part "sources" strikes the flux sources, pumps and digitizer of the rehearsal rack, and its code
is in source_faults/. Each other part strikes one pulse controller, and its code is in
tests/support/controller_faults/.
"""

import argparse
import gc
import logging
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

from source_faults.sweep import sweep_sources
from source_faults.trials import Tally

from support.controller_faults.sweep import BENCHES, Sweep, open_bench

PARTS = ("sources", *BENCHES)


def sweep_controller(name: str, seed: int, quick: int | None, share: slice) -> Tally:
    """Make this `share` of all trials, or with `quick` only so many of each work."""
    chance = random.Random(seed)
    tally = Tally()
    with tempfile.TemporaryDirectory() as folder, open_bench(name, Path(folder)) as bench:
        for work in bench.works():
            began = time.monotonic()
            with Sweep(bench, work) as sweep:
                gc.freeze()  # or each run would spend most of its time on collecting garbage
                trials = sweep.trials(chance)[share]
                if quick:
                    trials = chance.sample(trials, min(quick, len(trials)))
                for trial in trials:
                    tally.add(work, trial, sweep.broken_promises(trial))
            print(
                f"{work.name}: {len(trials)} trials at {sweep.sites} sites of {sweep.calls} calls, "
                f"in {time.monotonic() - began:.0f} s",
                flush=True,
            )
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", type=int, metavar="N", help="only N trials of each work")
    parser.add_argument("--share", default="1/1", help="such as 2/4: the second of four processes")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    process, processes = map(int, arguments.share.split("/"))
    options = (arguments.seed, arguments.quick, slice(process - 1, None, processes))
    logging.disable(logging.CRITICAL)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # even in a background job
    has_failed = False
    for part in arguments.parts or PARTS:
        tally = sweep_sources(*options) if part == "sources" else sweep_controller(part, *options)
        for kind, tried in tally.tried.items():
            print(f"{kind}: {tally.kept[kind]} of {tried}")
        print(f"{part}: {tally.kept.total()} of {tally.tried.total()} trials kept every promise\n")
        has_failed |= tally.kept.total() < tally.tried.total()
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
