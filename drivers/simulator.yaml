# The simulator as an ordinary Station file. Moving to a rack changes only this file.
instruments:
  chip:
    type: qcodes_parity.sim_backend.SimulatedChip
    init: {device: ideal, seed: 0}  # or published, random:7, or a device file beside this one
  digitizer:
    type: qcodes_parity.sim_backend.SimulatedDigitizer
    init: {chip: chip}
  sequencer:
    type: qcodes_parity.sim_backend.SimulatedSequencer
    init: {chip: chip, reset_time: 250 us}
    # To read out through the parity resonators, as on a chip without a resonator for each qubit:
    # init:
    #   chip: chip
    #   readout: {duration: 2 us, resonator12: {amplitude: 0.2}, resonator23: {amplitude: 0.2}}
  readout:
    type: qcodes_parity.ParityReadout
    init:
      flux1: {level: chip.flux1.voltage, limits: [-0.8, 0.8], step: 2e-2, rate: 1e3}
      flux3: {level: chip.flux3.voltage, limits: [-0.8, 0.8], step: 2e-2, rate: 1e3}
      pump12:
        frequency: chip.pump12.frequency
        power: chip.pump12.power
        phase: chip.pump12.phase
        output: chip.pump12.output
        max_power: -10
      pump23:
        frequency: chip.pump23.frequency
        power: chip.pump23.power
        phase: chip.pump23.phase
        output: chip.pump23.output
        max_power: -10
      homodyne: {digitizer: digitizer}
      sequencer: sequencer
      resonator12: {frequency: 6.314e9, kappa: 1 MHz, chi: 3 MHz, tau: 1e-7}
      resonator23: {frequency: 6.405e9, kappa: 1 MHz, chi: 3 MHz, tau: 100 ns}
