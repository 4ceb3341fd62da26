"""The rehearsal rack: the simulated chip as SCPI instruments on loopback."""
