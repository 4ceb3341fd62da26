"""The interface of a sequencer, and how a list of shots is played on one."""
