"""Drivers for the instruments that play shots. All implement `interfaces.Sequencer`.

A laboratory describes its pulses and tones as in `lines.py`, and `schedule.py` works out when each
pulse of a list of shots is due. Each vendor's driver then turns that schedule into a program.
`controller.py` and `binning.py` hold what the drivers share.
"""
