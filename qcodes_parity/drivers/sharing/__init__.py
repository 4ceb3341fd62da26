"""Sharing a rack with the other programs on this computer: who has it, and what they left.

- An *identity* names a physical instrument in terms that two programs can compare (`identity.py`,
  `addresses.py`).
- A *claim* on some instruments keeps all other readouts and programs from them (`claim.py`).
- A claim's *record* is a file that says who has it and what is to be put back (`records.py`). All
  records are in one folder, in which programs take *turns* (`folder.py`).
- A *leftover* is a setting that a program has not put back, perhaps because it was killed
  (`leftovers.py`).
- A readout's *tenure* takes and releases its claims, and reports leftovers (`tenure.py`).
"""
