# The Alazar station with a Tektronix AWG as its sequencer. Each of the AWG's channels goes into a mixer,
# whose oscillator you set by hand. The final readout is mixed down with its own oscillator again, and
# joins the board's input A. Marker 1 of channel 1 triggers the board.
# Feed one 10 MHz reference to all sources, the board and the AWG. Give the AWG's trigger input pulses
# that are locked to it and a multiple of 400 ns apart, so that each start finds the IF at one phase.
instruments:
  yoko1:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: TCPIP0::gs200-1.example::inst0::INSTR
  yoko3:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: TCPIP0::gs200-3.example::inst0::INSTR
  sgs12:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: TCPIP0::sgs-12.example::inst0::INSTR
    parameters: {ref_osc_source: {initial_value: EXT}}
  sgs23:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: TCPIP0::sgs-23.example::inst0::INSTR
    parameters: {ref_osc_source: {initial_value: EXT}}
  lo12:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: TCPIP0::lo-12.example::inst0::INSTR
    parameters: {ref_osc_source: {initial_value: EXT}}
  lo23:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: TCPIP0::lo-23.example::inst0::INSTR
    parameters: {ref_osc_source: {initial_value: EXT}}
  card:
    type: qcodes.instrument_drivers.AlazarTech.AlazarTechATS9360
    parameters:
      # On its own clock the board is some ppm off, which turns the signal within milliseconds.
      clock_source: {initial_value: EXTERNAL_CLOCK_10MHz_REF}
      external_sample_rate: {initial_value: 300000000}  # the lowest that it locks at
      trigger_source1: {initial_value: EXTERNAL}
  digitizer:
    type: qcodes_parity.drivers.AlazarDigitizer
    init: {card: card, layout: interleaved}
  awg:
    # Or TektronixAWG70002A; with its two channels, give several lines the same port.
    type: qcodes.instrument_drivers.tektronix.TektronixAWG5014
    address: TCPIP0::awg.example::inst0::INSTR
    parameters: {clock_freq: {initial_value: 1200000000}, ref_source: {initial_value: EXT}}
  sequencer:
    type: qcodes_parity.drivers.TektronixSequencer
    init:
      awg: awg
      trigger: {channel: 1, marker: 1}
      trigger_grid: 80 ns
      acquisition_delay: 160 ns
      reset_time: 250 us
      qubit1:
        port: {channel: 1}
        oscillator: 5.05 GHz
        frequency: 5.4653 GHz
        amplitude: 0.3
        duration: 40 ns
      qubit2:
        port: {channel: 2}
        oscillator: 5.05 GHz
        frequency: 5.182 GHz
        amplitude: 0.3
        duration: 40 ns
      qubit3:
        port: {channel: 3}
        oscillator: 5.05 GHz
        frequency: 5.4779 GHz
        amplitude: 0.3
        duration: 40 ns
      readout:
        port: {channel: 4, input: 12}
        oscillator: 6.445 GHz
        duration: 1 us
        qubit1: {frequency: 6.550 GHz, amplitude: 0.3, rotation: 270, threshold: 0}
        qubit2: {frequency: 6.615 GHz, amplitude: 0.3, rotation: 270, threshold: 0}
        qubit3: {frequency: 6.687 GHz, amplitude: 0.3, rotation: 270, threshold: 0}
      # On a chip without a resonator for each qubit, read out through the parity resonators:
      # readout:
      #   port: {channel: 4, input: 12}
      #   oscillator: 6.45 GHz
      #   duration: 2 us
      #   resonator12: {amplitude: 0.3}
      #   resonator23: {amplitude: 0.3}
  readout:
    type: qcodes_parity.ParityReadout
    init:
      flux1:
        level: yoko1.voltage
        limits: [-0.8, 0.8]
        step: 0.005  # the largest single change
        rate: 0.5    # per second
        output: yoko1.output
        on_value: "on"
        off_value: "off"
      flux3:
        level: yoko3.voltage
        limits: [-0.8, 0.8]
        step: 0.005
        rate: 0.5
        output: yoko3.output
        on_value: "on"
        off_value: "off"
      pump12:
        frequency: sgs12.frequency
        power: sgs12.power
        phase: sgs12.phase
        output: sgs12.status
        max_power: -10
        safe_state: "off"
      pump23:
        frequency: sgs23.frequency
        power: sgs23.power
        phase: sgs23.phase
        output: sgs23.status
        max_power: -10
        safe_state: "off"
      oscillator12: {frequency: lo12.frequency, output: lo12.status}
      oscillator23: {frequency: lo23.frequency, output: lo23.status}
      homodyne: {digitizer: digitizer, intermediate_frequency: 12.5 MHz, decimation: 24}
      sequencer: sequencer
      resonator12: {frequency: 6.314 GHz, kappa: 636 kHz, chi: 2.02 MHz, tau: 600 ns}
      resonator23: {frequency: 6.405 GHz, kappa: 810 kHz, chi: 2.34 MHz, tau: 600 ns}
