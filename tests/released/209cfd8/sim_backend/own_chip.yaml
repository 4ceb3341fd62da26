# Every key, with no preset. Delete an optional line to switch that imperfection off.
tuned: true                   # start at the working point; false starts at 0 V with the pumps off

qubit1:
  frequency: 5.472 GHz        # at the sweet spot
  anharmonicity: -307 MHz
  period: 1.0                 # volts for one flux quantum
  sweet_spot: -0.05           # volts
  asymmetry: 0.91             # d of the SQUID; 1 does not tune
  crosstalk: 0.05             # the share of the other flux line that this SQUID sees
  decay: 4.5e4                # per second
  excitation: 1.8e3
  preparation_error: 0.01     # chance of starting in the other state
  readout_error: 0.02         # chance that the final readout is wrong
qubit2: {frequency: 5.182 GHz, anharmonicity: -310 MHz, decay: 4.3e4, excitation: 1e3}
qubit3: {frequency: 5.491 GHz, anharmonicity: -310 MHz, asymmetry: 0.925, decay: 4.3e4, excitation: 2e3}

resonator12:
  frequency: 6.3146 GHz       # midway between 00 and 11, with the SQUID at its sweet spot
  kappa: 636 kHz
  coupling_outer: 89 MHz      # g of qubit 1
  coupling_middle: 103 MHz    # g of qubit 2
  photons: 0.7                # on resonance, ...
  at_power: -20               # ... at this many dBm
  geometry: reflection        # or transmission
  centre_moves: true          # with flux
  ringing: true               # false makes the field follow a flip at once
  efficiency: 0.62
  amplifier_bandwidth: 4 MHz  # a one-pole filter on signal and noise alike
  cable_delay: 60 ns
  phase: 0.7                  # radians
  gain: 120                   # codes for each root photon per microsecond
  offset: [35, -20]           # codes on I and Q
  pump_dead: false            # true: the source answers, but no tone arrives
resonator23:
  {frequency: 6.4056 GHz, kappa: 810 kHz, coupling_outer: 100 MHz, coupling_middle: 119 MHz, photons: 0.6}

digitizer:
  sample_rate: 31.25 MHz
  bits: 14                    # fewer bits, or more gain, clip
  quadratures: 2              # 1 digitizes one real signal on each channel
  intermediate_frequency: 0
  noise_correlation: 0        # between the two channels
  swapped_channels: false

drift: {gain: 0.005, offset: 1, phase: 0.01, period: 10 min}  # amplitudes of a slow sine
