# The device of Livingston et al. (2022), already at its working point.
#   qcodes-parity track sim:sim_backend/published.yaml --duration 10ms -o run.h5
preset: published
tuned: true
