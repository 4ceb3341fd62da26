"""Emulated pulse controllers, which test the real drivers against the simulated chip.

A real driver uploads its program to an emulated instrument (`qblox`, `shfqc` or `tektronix`). That
reads the program back into pulses, tones and integration windows, as far as possible with the
vendor's own tools. `wiring` plays those on the chip, and `stations` puts the parts together.
"""
