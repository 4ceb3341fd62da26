"""Sharing a rack with the other programs on this computer: who has it, and what they left."""
