"""Noticing a bias or pump that is changed while a run goes on.

A run asks the sources nothing while it acquires, since the laboratory's own code may be talking to
them. It listens to their QCoDeS parameters instead, and reads them all again at its end.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from qcodes.parameters import ParameterBase

from qcodes_parity.drivers.binding import parameter
from qcodes_parity.drivers.connection import after_long_silence, innermost
from qcodes_parity.drivers.controls import Control

# Takes the setting's key, its values before and after, and whether it was found only at the end.
OnChange = Callable[[str, float, float, bool], None]


class SettingsWatch:
    """Reports each change between `start` and `stop`, from whichever thread made it."""

    def __init__(self, controls: Mapping[str, Control], on_change: OnChange) -> None:
        self._controls = controls
        self._on_change = on_change
        self._values: dict[str, float] = {}
        self._earlier_callbacks: list[tuple[ParameterBase, Any]] = []

    def start(self) -> None:
        """Read each setting, and have QCoDeS call back whenever its source's parameter is set."""
        for key, control in self._controls.items():
            source = innermost(parameter(control.source))
            self._earlier_callbacks.append((source, source.on_set_callback))
            source.on_set_callback = partial(self._was_set, key, source.on_set_callback)
            self._values[key] = float(control.parameter.get())

    def stop(self) -> None:
        """Give each parameter back the callback that it had before."""
        while self._earlier_callbacks:
            source, callback = self._earlier_callbacks.pop()
            source.on_set_callback = callback

    def compare(self, *, outputs: bool = True) -> None:
        """Read the sources, to find what was changed at a front panel or by another program."""
        for key in self._values:
            if outputs or not key.endswith(".output"):
                reading = after_long_silence(self._controls[key].parameter.get)
                self._note(key, float(reading), at_end=True)

    def _was_set(self, key: str, earlier_callback: Any, source: ParameterBase, value: Any) -> None:
        control = self._controls[key]
        if key in self._values:
            cached = parameter(control.source).cache.get(get_if_invalid=False)
            self._note(key, float(control.convert(cached)), at_end=False)
        # Call whatever QCoDeS would have called if this watch had not taken its place.
        if callback := earlier_callback or type(source).global_on_set_callback:
            callback(source, value)

    def _note(self, key: str, value: float, at_end: bool) -> None:
        before = self._values[key]
        if not self._controls[key].same(before, value):
            self._values[key] = value
            self._on_change(key, before, value, at_end)
