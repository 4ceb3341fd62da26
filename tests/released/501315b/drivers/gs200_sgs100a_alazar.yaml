# Two Yokogawa GS200s, four R&S SGS100As and an AlazarTech ATS9360 at an intermediate frequency.
# Feed one 10 MHz reference to the four sources, the board and the AWG, and let the trigger come at
# whole periods of the IF (80 ns). Set the local oscillators' power and switch them on by hand.
# Copy this with my_instruments.py, and set the addresses, limits and design values to your own.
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
  sequencer:
    type: my_instruments.MySequencer
    init: {awg: awg, reset_time: 250 us}  # add your AWG to this file under that name
  readout:
    type: qcodes_parity.ParityReadout
    init:
      # For a GS200 in current mode: level: yoko1.current, unit: A, and limits in amperes.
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
