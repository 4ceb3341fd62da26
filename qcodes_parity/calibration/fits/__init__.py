"""The fits: arrays go in, and a result with its errors and checks comes out.

No fit touches an instrument. The modules, by what they fit:

    sweeps          resonator, split, flux, qubit
    known states    channel, states, labelled, rates, leakage, transient, phase
    unknown states  record, syndromes, and the package blind

The other modules hold steps that these share. Words that they all use:

    r       a parity signal, scaled so that even is +1 and odd is -1
    tau     the integrated noise of r: its mean over a long time T has the variance tau / T
    level   the signal's value in one state, without noise
    spell   one stay on a level, from a jump to the next
    bin     the mean of some successive samples
    flank   a stretch just before or after a sample, which shows the state without that sample
    tone    a spurious sine wave, or spur; its frequency is in turns (periods) per sample
    axis    the quadrature that is used, as a complex number of size 1

A constant whose comment says "a choice" follows from no derivation or measurement. The comment then
says what a change would gain and cost. A term such as 1e-300 only keeps a division from failing.
"""
