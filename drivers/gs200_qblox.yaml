# Two Yokogawa GS200s and a Qblox cluster: QCM-RFs in slots 2 and 4, and a QRM-RF in slot 6.
# Needs the qblox extra. Set the addresses, ports, pulses, limits and design values to your own.
# Any number of the controller's may name a QCoDeS parameter instead, such as q1.clock_freqs.f01.
instruments:
  yoko1:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: TCPIP0::gs200-1.example::inst0::INSTR
  yoko3:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: TCPIP0::gs200-3.example::inst0::INSTR
  cluster:
    type: qblox_instruments.Cluster
    init: {identifier: cluster.example}
  qblox:
    type: qcodes_parity.drivers.QbloxController
    init:
      cluster: cluster
      reference: external  # the clock that the cluster must be on; it is checked, and never set
      bin: 300 ns
      acquisition_delay: 160 ns
      reset_time: 250 us
      qubit1:
        port: {slot: 2, sequencer: 0, output: 0}
        oscillator: 5.3 GHz
        frequency: 5.4653 GHz
        amplitude: 0.3
        duration: 40 ns
      qubit2:
        port: {slot: 2, sequencer: 1, output: 1}
        oscillator: 5.1 GHz
        frequency: 5.182 GHz
        amplitude: 0.3
        duration: 40 ns
      qubit3:
        port: {slot: 4, sequencer: 0, output: 0}
        oscillator: 5.3 GHz
        frequency: 5.4779 GHz
        amplitude: 0.3
        duration: 40 ns
      tone12:
        port: {slot: 6, sequencer: 0}
        oscillator: 6.45 GHz
        full_scale: 0 dBm  # at amplitude 1, with the attenuator as you have set it
        frequency: 6.314 GHz
        power: -20 dBm
      tone23:
        port: {slot: 6, sequencer: 1}
        oscillator: 6.45 GHz
        full_scale: 0 dBm
        frequency: 6.405 GHz
        power: -20 dBm
      readout:
        port: {slot: 6, sequencers: [2, 3, 4]}
        oscillator: 6.45 GHz
        duration: 1 us
        qubit1: {frequency: 6.550 GHz, amplitude: 0.1, rotation: 270, threshold: 0}
        qubit2: {frequency: 6.615 GHz, amplitude: 0.1, rotation: 270, threshold: 0}
        qubit3: {frequency: 6.687 GHz, amplitude: 0.1, rotation: 270, threshold: 0}
      # On a chip without a resonator for each qubit, read out through the parity resonators:
      # readout:
      #   port: {slot: 6, sequencers: [2, 3]}
      #   oscillator: 6.45 GHz
      #   duration: 2 us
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
        {frequency: qblox.tone12.frequency, power: qblox.tone12.power, output: qblox.tone12.output,
         max_power: -10}
      pump23:
        {frequency: qblox.tone23.frequency, power: qblox.tone23.power, output: qblox.tone23.output,
         max_power: -10}
      homodyne: {digitizer: qblox}
      sequencer: qblox
      resonator12: {frequency: 6.314 GHz, kappa: 636 kHz, chi: 2.02 MHz, tau: 600 ns}
      resonator23: {frequency: 6.405 GHz, kappa: 810 kHz, chi: 2.34 MHz, tau: 600 ns}
