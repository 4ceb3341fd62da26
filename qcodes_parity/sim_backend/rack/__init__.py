"""The rehearsal rack: the simulated chip as SCPI instruments on this computer's loopback address.

`sources`, `sequencer`, `board` and `scope` define the commands of each instrument. `scpi` serves
such commands on a port, and `rack` starts all the servers. QCoDeS' stock drivers talk to most of
them; `clients` holds the drivers for the rest.
"""
