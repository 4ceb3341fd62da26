# A preset with some things made worse. Give only what differs.
#   qcodes-parity calibrate sim:sim_backend/awkward.yaml -o calibration.json
preset: published
qubit1: {crosstalk: 0.15, sweet_spot: 0.3}
qubit3: {decay: 7e4, preparation_error: 0.05}
resonator23: {geometry: transmission, efficiency: 0.3}
digitizer: {sample_rate: 62.5 MHz, intermediate_frequency: 11 MHz}
drift: {gain: 0.02, offset: 5, phase: 0.05, period: 20 min}
