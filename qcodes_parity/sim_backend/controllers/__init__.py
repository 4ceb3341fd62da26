"""Pulse controllers whose programs are read back, and played on the simulated chip."""
