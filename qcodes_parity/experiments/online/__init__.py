"""Tracking a stream as it is acquired.

One block of ADC codes goes from the digitizer to the file through six threads, whose names are
given here as a debugger shows them:

1. "parity acquisition" receives the block from the digitizer and queues it (`acquisition`).
2. "parity tracking" takes it from the queue and looks for a gap before it (`session`).
3. One of the two "parity trackers" checks the codes (`intake`), normalises them, and feeds them to
   every tracker (`experiments.pipeline`).
4. "parity tracking" collects the result, queues it for writing, and calls the user's callbacks.
5. "parity saving" appends the result to the run file (`writer_thread`, `storage.run_writer`).
6. "parity commits" makes the appended rows safe on the disk (`storage._journal`).

The user's own thread only starts the run and waits for it (`experiment`). Python raises Ctrl-C in
the main thread alone, so it cannot land in the middle of any of these steps.
"""
