"""The fit of a signal that jumps between two levels, when nobody has labelled its jumps.

Start with `signal.fit_signal`, which calls the rest in this order: `search` finds a first sequence
of levels, `labelling` refines it together with the model, `averaging` chooses the bins, and
`switching` and `residual_noise` give the rates and tau. `misfits` then names what two levels do not
explain. `part` and `listing` serve one signal; `qubits` and `dynamics` join two into a calibration.

Beside the words that `fits` defines, these modules use:

    labels     which of the two levels, 0 or 1, each bin is on; also called a history
    dwell      the mean length of a spell
    half step  half the distance between the two levels, which is 1 in r
    edge       the bins around a jump, in which the signal has not settled
    quiet      a bin that lies on no edge
    evidence   the log-likelihood that one model gains over another
"""
