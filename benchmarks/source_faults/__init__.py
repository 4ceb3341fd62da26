"""The fault sweep over the flux sources, the pumps and the digitizer of the rehearsal rack.

The stock drivers talk to that rack over sockets. What the sources did is judged from the commands
on the wire and from the simulated chip, never from what the product reports.

Where the system can fork, the trials of a calibration branch off from one pass through it.
Elsewhere each starts from the routine's beginning, and the whole sweep takes many hours.
"""
