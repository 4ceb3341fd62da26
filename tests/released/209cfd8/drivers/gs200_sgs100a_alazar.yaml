# Two Yokogawa GS200s, two R&S SGS100As and an AlazarTech ATS9360 at an intermediate frequency.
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
  sgs23:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: TCPIP0::sgs-23.example::inst0::INSTR
  card:
    type: qcodes.instrument_drivers.AlazarTech.AlazarTechATS9360
    parameters:
      sample_rate: {initial_value: 50000000}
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
      homodyne: {digitizer: digitizer, intermediate_frequency: 12.5 MHz, decimation: 4}
      sequencer: sequencer
      resonator12: {frequency: 6.314 GHz, kappa: 636 kHz, chi: 2.02 MHz, tau: 600 ns}
      resonator23: {frequency: 6.405 GHz, kappa: 810 kHz, chi: 2.34 MHz, tau: 600 ns}
