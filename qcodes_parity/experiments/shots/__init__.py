"""Experiments made of prepared shots with a final readout."""
