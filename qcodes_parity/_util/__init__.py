"""Helpers that know no physics: files, locks, text, units, interrupts and argument checks."""
