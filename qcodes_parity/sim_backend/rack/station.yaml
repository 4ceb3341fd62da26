# The rehearsal rack. These addresses hold for as long as it runs.
instruments:
  flux_source1:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: $flux1
    init: {visalib: "@py", device_clear: false}
  flux_source3:
    type: qcodes.instrument_drivers.yokogawa.YokogawaGS200
    address: $flux3
    init: {visalib: "@py", device_clear: false}
  pump_source12:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: $pump12
    init: {visalib: "@py", device_clear: false}
  pump_source23:
    type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
    address: $pump23
    init: {visalib: "@py", device_clear: false}
  #oscillator oscillator_source12:
  #oscillator   type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
  #oscillator   address: $oscillator12
  #oscillator   init: {visalib: "@py", device_clear: false}
  #oscillator oscillator_source23:
  #oscillator   type: qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A
  #oscillator   address: $oscillator23
  #oscillator   init: {visalib: "@py", device_clear: false}
  card:
    type: qcodes_parity.sim_backend.RackAlazar
    port: $board_port
    parameters:
      #unlocked sample_rate: {initial_value: 50000000}  # a real board needs its 10 MHz reference
      #locked clock_source: {initial_value: EXTERNAL_CLOCK_10MHz_REF}
      #locked external_sample_rate: {initial_value: 300000000}
  digitizer:
    type: qcodes_parity.drivers.AlazarDigitizer
    init: {card: card, layout: interleaved}
  # Or, for records only, an oscilloscope:
  # digitizer:
  #   type: qcodes_parity.drivers.InfiniiumDigitizer
  #   address: $scope
  #   init: {visalib: "@py", device_clear: false}
  sequencer:
    type: qcodes_parity.sim_backend.RackSequencer
    address: $sequencer
    init: {visalib: "@py", device_clear: false}
  readout:
    type: qcodes_parity.ParityReadout
    init:
      flux1:
        {level: flux_source1.voltage, limits: [-0.8, 0.8], step: 0.02, rate: 50,
         output: flux_source1.output, on_value: "on", off_value: "off"}
      flux3:
        {level: flux_source3.voltage, limits: [-0.8, 0.8], step: 0.02, rate: 50,
         output: flux_source3.output, on_value: "on", off_value: "off"}
      pump12:
        {frequency: pump_source12.frequency, power: pump_source12.power, max_power: -10,
         phase: pump_source12.phase, output: pump_source12.status}
      pump23:
        {frequency: pump_source23.frequency, power: pump_source23.power, max_power: -10,
         phase: pump_source23.phase, output: pump_source23.status}
      #oscillator oscillator12: {frequency: oscillator_source12.frequency}
      #oscillator oscillator23: {frequency: oscillator_source23.frequency}
      homodyne: {digitizer: digitizer, intermediate_frequency: 12.5 MHz, decimation: $decimation}
      sequencer: sequencer
      resonator12: $resonator12
      resonator23: $resonator23
