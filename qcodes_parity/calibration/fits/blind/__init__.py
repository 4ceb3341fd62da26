"""The fit of a signal that jumps between two levels, when nobody has labelled its jumps.

`search` finds a first sequence of levels, `labelling` refines it together with the model,
`signal` chooses the averaging and gives tau and the rates, and `misfits` names what two levels do
not explain. `qubits` joins two such signals into the flips of three qubits.
"""
