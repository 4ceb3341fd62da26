# Two Yokogawa GS200s and a Zurich Instruments SHFQC. Needs the shfqc extra.
# Combine generators 4 and 5 with the analyser's output into the line through the resonators.
# Set the addresses, ports, pulses, limits and design values to your own. Channels count from 0.
instruments:
  yoko1:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: TCPIP0::gs200-1.example::inst0::INSTR
  yoko3:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: TCPIP0::gs200-3.example::inst0::INSTR
  shfqc:
    type: qcodes_parity.drivers.ShfqcController
    init:
      serial: dev12000
      host: labone.example
      options: SHFQC/QC6CH
      # Two bins share a trigger. Zurich's manual allows one in 440 ns, with a gap of 20 ns.
      bin: 256 ns
      bin_gap: 24 ns
      input_range: 0 dBm
      acquisition_delay: 160 ns
      reset_time: 250 us
      qubit1:
        port: {channel: 0, range: 0 dBm}
        oscillator: 5.4 GHz
        frequency: 5.4653 GHz
        amplitude: 0.3
        duration: 40 ns
      qubit2:
        port: {channel: 1, range: 0 dBm}
        oscillator: 5.4 GHz
        frequency: 5.182 GHz
        amplitude: 0.3
        duration: 40 ns
      qubit3:
        port: {channel: 2, range: 0 dBm}
        oscillator: 5.4 GHz
        frequency: 5.4779 GHz
        amplitude: 0.3
        duration: 40 ns
      tone12:
        port: {channel: 4}
        oscillator: 6.4 GHz
        full_scale: 0 dBm  # the generator's range
        frequency: 6.314 GHz
        power: -20 dBm
      tone23:
        port: {channel: 5}
        oscillator: 6.4 GHz
        full_scale: 0 dBm
        frequency: 6.405 GHz
        power: -20 dBm
      readout:
        port: {range: 0 dBm}
        oscillator: 6.4 GHz
        duration: 1024 ns
        qubit1: {frequency: 6.550 GHz, amplitude: 0.1, rotation: 270, threshold: 0}
        qubit2: {frequency: 6.615 GHz, amplitude: 0.1, rotation: 270, threshold: 0}
        qubit3: {frequency: 6.687 GHz, amplitude: 0.1, rotation: 270, threshold: 0}
      # On a chip without a resonator for each qubit, read out through the parity resonators:
      # readout:
      #   port: {range: 0 dBm}
      #   oscillator: 6.4 GHz
      #   duration: 2048 ns
      #   resonator12: {amplitude: 0.2}
      #   resonator23: {amplitude: 0.2}
  readout:
    type: qcodes_parity.ParityReadout
    init:
      flux1:
        {level: yoko1.voltage, limits: [-0.8, 0.8], step: 0.005, rate: 0.5,
         output: yoko1.output, on_value: "on", off_value: "off"}
      flux3:
        {level: yoko3.voltage, limits: [-0.8, 0.8], step: 0.005, rate: 0.5,
         output: yoko3.output, on_value: "on", off_value: "off"}
      pump12:
        {frequency: shfqc.tone12.frequency, power: shfqc.tone12.power, output: shfqc.tone12.output,
         max_power: -10}
      pump23:
        {frequency: shfqc.tone23.frequency, power: shfqc.tone23.power, output: shfqc.tone23.output,
         max_power: -10}
      homodyne: {digitizer: shfqc}
      sequencer: shfqc
      resonator12: {frequency: 6.314 GHz, kappa: 636 kHz, chi: 2.02 MHz, tau: 600 ns}
      resonator23: {frequency: 6.405 GHz, kappa: 810 kHz, chi: 2.34 MHz, tau: 600 ns}
