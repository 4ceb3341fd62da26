"""The fault sweep over the calls that the pulse controllers' drivers make.

`tap.py` counts the calls and decides where a fault strikes. A *bench* (`bench.py`, and one module
for each instrument) puts a tap beneath a driver, and looks at what its emulator really holds.
`works.py` has the things that a driver is asked to do, and `sweep.py` makes the trials and judges
them. `benchmarks/faults.py` makes all trials, and the tests make a few.
"""
