"""What the sweep needs of each emulated instrument."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from unittest import mock

import numpy as np

from support.controller_faults.tap import Tap
from support.controller_faults.works import works_of
from support.racks import wiring_of


class Bench(ABC):
    """A driver on its emulator, with a tap between them. Use it in a `with` block.

    Attributes:
        names: A pattern for the instrument's name, as an error must give it.
        warning: A pattern for the words that say that the outputs may not be off.
        has_misplayed: Whether a program has been started with a setting that did not arrive. Only
            a bench whose data would not show that sets it.
        before_playing: Called as the chip is about to be played.
    """

    names: str
    warning: str

    def __init__(self, folder):
        self.folder = folder
        self.tap = Tap()
        self.has_misplayed = False
        self.before_playing = lambda: None
        self._patches = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._patches.close()

    def works(self):
        return works_of(self)

    @abstractmethod
    def set_as_found(self):
        """Make the instrument forget our work, and give it the laboratory's own settings."""

    @abstractmethod
    def laboratorys_settings(self):
        """Those settings, as the instrument itself now has them."""

    @abstractmethod
    def is_idle(self):
        """Whether it has stopped playing, and keeps nobody else from playing."""

    def is_off(self):
        """Whether it is as it must be left after a failure."""
        return self.is_idle()

    def _patch(self, owner, name, replacement):
        self._patches.enter_context(mock.patch.object(owner, name, replacement, create=True))

    def _play_each_program_once(self, station):
        """Give the same data for the same pulses and tones, and so other data for any others."""
        wiring = wiring_of(station)
        play = wiring.play
        tones = wiring.chip.controls  # whose phases are left out, since a source draws them
        known = {}

        def play_or_recall(*arguments, **options):
            self.before_playing()
            with np.printoptions(threshold=10**6, precision=12):
                key = repr((tones.frequency, tones.power, tones.output, arguments, options))
            if key not in known:
                known[key] = play(*arguments, **options)
            wiring.rng = np.random.default_rng(0)  # for the noise of the final readout
            return tuple(np.copy(part) for part in known[key])

        self._patch(wiring, "play", play_or_recall)
