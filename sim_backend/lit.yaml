# The published device with every effect of light, and of its fridge, switched on.
#   qcodes-parity calibrate sim:sim_backend/lit.yaml -o calibration.json
# ZZ is the published one, and that device had phase-sensitive amplifiers and filtered bias lines.
# The other sizes are plausible guesses. own_chip.yaml explains each key.
preset: published
pulses: {duration: 40 ns, shape: cosine}

qubit1:
  decay_per_photon: 0.5
  bright_leakage: 5e4
  standing_wave: {size: 0.3, period: 90 MHz, phase: 0.4}
  bias_time_constant: 0.5 s
qubit2:
  decay_per_photon: 0.5
  bright_leakage: 5e4
qubit3:
  decay_per_photon: 0.5
  bright_leakage: 5e4
  standing_wave: {size: 0.3, period: 90 MHz, phase: -2}
  bias_time_constant: 0.5 s

resonator12:
  stark_shift: true
  zz: 0.49 MHz
  kerr: -45 kHz
  amplifier: {centre: 6.317 GHz, width: 14 MHz, phase_sensitive_gain: 20, axis: 0.4}
  oscillator_leakage: {amplitude: 65, delay: 4 ns, phase: 1}
resonator23:
  stark_shift: true
  zz: 1.05 MHz
  kerr: -60 kHz
  amplifier: {centre: 6.401 GHz, width: 14 MHz, phase_sensitive_gain: 20, axis: -1.1}
  oscillator_leakage: {amplitude: 70, delay: 4 ns, phase: -2.5}

flux_jumps:
  - {qubit: 1, size: 0.012, after: match, delay: 30 s}
