# A QDAC-II, four Keysight N51x1 generators and an Infiniium oscilloscope, which takes records only:
# `track` then goes shot after shot. Needs the qdac extra.
# Feed one 10 MHz reference to the four sources, the oscilloscope and the AWG, and let the trigger
# come at whole periods of the IF (80 ns). Set the local oscillators' power and switch them on by hand.
instruments:
  qdac:
    type: qcodes_contrib_drivers.drivers.QDevil.QDAC2.QDac2
    address: TCPIP0::qdac.example::5025::SOCKET
  mxg12:
    type: qcodes.instrument_drivers.Keysight.N51x1.KeysightN51x1
    address: TCPIP0::mxg-12.example::inst0::INSTR
    init: {min_power: -110}  # with the step attenuator; without it, -20
  mxg23:
    type: qcodes.instrument_drivers.Keysight.N51x1.KeysightN51x1
    address: TCPIP0::mxg-23.example::inst0::INSTR
    init: {min_power: -110}
  lo12:
    type: qcodes.instrument_drivers.Keysight.N51x1.KeysightN51x1
    address: TCPIP0::lo-12.example::inst0::INSTR
  lo23:
    type: qcodes.instrument_drivers.Keysight.N51x1.KeysightN51x1
    address: TCPIP0::lo-23.example::inst0::INSTR
  digitizer:
    type: qcodes_parity.drivers.InfiniiumDigitizer
    address: TCPIP0::scope.example::hislip0::INSTR
    init: {channels: [1, 2], max_segments: 4096}
  sequencer:
    type: my_instruments.MySequencer
    init: {awg: awg, reset_time: 250 us}  # add your AWG to this file under that name
  readout:
    type: qcodes_parity.ParityReadout
    init:
      flux1: {level: qdac.ch01.dc_constant_V, limits: [-0.8, 0.8], step: 0.005, rate: 0.5}
      flux3: {level: qdac.ch02.dc_constant_V, limits: [-0.8, 0.8], step: 0.005, rate: 0.5}
      pump12:
        frequency: mxg12.frequency
        power: mxg12.power
        phase: mxg12.phase_offset
        phase_unit: radians
        output: mxg12.rf_output
        max_power: -10
      pump23:
        frequency: mxg23.frequency
        power: mxg23.power
        phase: mxg23.phase_offset
        phase_unit: radians
        output: mxg23.rf_output
        max_power: -10
      oscillator12: {frequency: lo12.frequency, output: lo12.rf_output}
      oscillator23: {frequency: lo23.frequency, output: lo23.rf_output}
      homodyne: {digitizer: digitizer, intermediate_frequency: 12.5 MHz, decimation: 4}
      sequencer: sequencer
      resonator12: {frequency: 6.314 GHz, kappa: 636 kHz, chi: 2.02 MHz, tau: 600 ns}
      resonator23: {frequency: 6.405 GHz, kappa: 810 kHz, chi: 2.34 MHz, tau: 600 ns}
