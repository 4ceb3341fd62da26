"""Files that other tools write. Nothing here ever loads a pickle.

Reading has two stages. The modules in `formats` turn a file into `Contents`: xarray arrays that
keep the names, dimensions, coordinates and units that the file states. They decide nothing. The
modules beside this one then decide what is what, in the same way for every format:

    labels       what a name or a unit says
    axes         which dimension counts samples, shots, channels or quadratures
    quadratures  which two columns are the parts of one complex signal
    selection    which arrays belong to a record; `columns` reads them in pieces
    roles        which of a record's columns are its signals and its clock
    clock        the time between samples, from the times; `settings` has it from a setting
    frequencies  which frequencies belong to which array of a sweep
    traces       which arrays, or slices of them, make each trace of a sweep

To follow a file through these steps, start at `record.open_record` or `sweep.read_sweep`.

A *record* is a signal against time, either as one stream or as shots of equal length. Its *clock*
is the column of its times. A *sweep* is a resonator's response against frequency.

Most thresholds here tell one kind of data from another, such as a clock from noise. They are
choices, unless a comment gives their source. Where the evidence is weak, the reader should refuse
and name the flag that settles the matter, since a silent misreading is worse than a refusal.
"""
