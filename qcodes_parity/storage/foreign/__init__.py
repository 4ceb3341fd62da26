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
"""
