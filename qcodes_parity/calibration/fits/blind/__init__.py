"""The fit of a signal that jumps between two levels, when nobody has labelled its jumps.

Start with `signal.fit_signal`, which calls the rest in this order: `search` finds a first sequence
of levels, `labelling` refines it together with the model, `averaging` chooses the bins, and
`switching` and `residual_noise` give the rates and tau. `misfits` then names what two levels do not
explain. `part` and `listing` serve one signal; `qubits` and `dynamics` join two into a calibration.
"""
