"""The two instruments that a laboratory may have to write a driver for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike
from qcodes import validators
from qcodes.instrument import Instrument, InstrumentBaseKWArgs
from qcodes.parameters import Parameter

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.units import parse_quantity
from qcodes_parity.feedback import Controller, FeedbackData

# Takes one block of a stream, and returns whether the stream is to go on.
Deliver = Callable[[Block], bool]
# Starts the sequencer. A digitizer calls it once it is armed.
Start = Callable[[], None]

# The first release lacked these methods, so a laboratory's driver may use their names otherwise.
_OPTIONAL_METHODS = ("most_shots", "tune_qubit", "qubit_tuning", "load_sweep", "play_feedback")


class _Adapter(Instrument, ABC):
    """What digitizers and sequencers share. Most wrap a vendor's driver, and have no link."""

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": None, "model": type(self).__name__, "serial": None, "firmware": None}

    def add_parameter(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """As in QCoDeS. The parameter may take the name of an optional method of ours."""
        if name not in _OPTIONAL_METHODS or name in vars(self):
            return super().add_parameter(name, *args, **kwargs)
        setattr(self, name, None)  # or QCoDeS would warn that an attribute is overridden
        parameter = super().add_parameter(name, *args, **kwargs)
        setattr(self, name, parameter)
        return parameter

    def add_function(self, name: str, **kwargs: Any) -> None:
        """As in QCoDeS. The function may take the name of an optional method of ours."""
        super().add_function(name, **kwargs)
        if name in _OPTIONAL_METHODS:
            setattr(self, name, self.functions[name])

    def add_submodule(self, name: str, submodule: Any) -> Any:
        """As in QCoDeS. The submodule may take the name of an optional method of ours."""
        super().add_submodule(name, submodule)
        if name in _OPTIONAL_METHODS:
            setattr(self, name, submodule)
        return submodule


class Digitizer(_Adapter):
    """Gives signed integer codes of both parity channels. Override `stream`, `records` or both."""

    real_time = True
    """Whether samples keep coming while nobody takes them."""
    max_records: int | None = None
    """The most records that one call of `records` can take, if there is a limit."""
    _announced_trigger_period = 0.0

    def __init__(self, name: str, **kwargs: Unpack[InstrumentBaseKWArgs]) -> None:
        super().__init__(name, **kwargs)
        self.sample_rate: Parameter = self.add_parameter(
            "sample_rate",
            label="Sample rate",
            unit="Hz",
            get_cmd=self.get_sample_rate,
            set_cmd=False,
        )
        """Samples per second on each channel."""

    @abstractmethod
    def get_sample_rate(self) -> float:
        """Samples per second on each channel."""

    @abstractmethod
    def code_format(self) -> CodeFormat:
        """The range and meaning of the codes under the present settings."""

    @overridable
    def trigger_period(self) -> float:
        """Seconds between the triggers of the next `records`, as the readout has announced them.

        Use this to choose a time-out. A driver's own member of this name is left alone.
        """
        return self._announced_trigger_period

    @property
    def modes(self) -> frozenset[str]:
        """Which of "stream" and "records" this digitizer offers."""
        names = ("stream", "records")
        return frozenset(
            name for name in names if getattr(type(self), name) is not getattr(Digitizer, name)
        )

    def stream(self, block_samples: int, deliver: Deliver, start: Start | None = None) -> None:
        """Call `deliver` with blocks of about `block_samples` until it returns False or raises.

        If `start` is given, arm and call it: it prepares the qubits and sends the trigger at which
        the stream should begin. The first block starts at 0, and no block's codes may be reused.
        Where samples were lost, the next block's `start` says how many; where that is unknown,
        raise `AcquisitionError`.
        """
        raise ValueError(f"the digitizer {self.name} takes triggered records but cannot stream")

    def records(self, count: int, samples: int, start: Start) -> Codes:
        """Arm, call `start`, and return one record for each of `count` triggers.

        The codes have the shape `(count, samples, 2, quadratures)`.
        """
        raise ValueError(f"the digitizer {self.name} streams but takes no triggered records")


def announce_trigger_period(digitizer: Digitizer, seconds: float) -> None:
    """Tell the digitizer how far apart the triggers of its next `records` will come."""
    digitizer._announced_trigger_period = seconds  # noqa: SLF001  # of this module's own class


def time_for_triggers(digitizer: Digitizer, count: int) -> float:
    """The seconds that one of this package's digitizers should allow for `count` triggers."""
    period = digitizer._announced_trigger_period  # noqa: SLF001  # of this module's own class
    if isinstance(digitizer.trigger_period, int | float):  # a subclass may have made it a parameter
        period = max(period, digitizer.trigger_period)
    return count * period


class Sequencer(_Adapter):
    """Plays shots on the qubits, triggering the digitizer once in each.

    Args:
        name: The instrument's name.
        reset_time: The wait between shots that brings the qubits back to the ground state.
    """

    def __init__(
        self, name: str, reset_time: float | str = 250e-6, **kwargs: Unpack[InstrumentBaseKWArgs]
    ) -> None:
        super().__init__(name, **kwargs)
        self.reset_time: Parameter = self.add_parameter(
            "reset_time",
            label="Reset time",
            unit="s",
            vals=validators.Numbers(min_value=0),
            set_cmd=None,
            initial_value=parse_quantity(reset_time, "s"),
        )
        """The wait between shots."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """In `class Own(Sequencer, Vendors)`, do not hide a `load_sweep` of the vendor's class."""
        super().__init_subclass__(**kwargs)
        definers = [base for base in cls.__mro__ if "load_sweep" in vars(base)]
        if definers[0] is Sequencer and len(definers) > 1:
            cls.load_sweep = vars(definers[1])["load_sweep"]  # type: ignore[method-assign]

    @abstractmethod
    def load(self, shots: Sequence[Shot], repetitions: int) -> None:
        """Get ready to play the whole list of shots, that many times over."""

    @abstractmethod
    def start(self) -> None:
        """Begin to play; return without waiting for the end."""

    @abstractmethod
    def stop(self) -> None:
        """Stop playing. This is also called after an error."""

    def readouts(self) -> ArrayLike:
        """The final readout of each shot just played, in order, as a mask with qubit 1 = 0b100."""
        raise ValueError(f"the sequencer {self.name} offers no final readout")

    @overridable
    def has_readout(self) -> bool:
        """Whether shots can end with a final readout; by default, if `readouts` is defined."""
        return type(self).readouts is not Sequencer.readouts

    def most_shots(self, shots: Sequence[Shot]) -> int:
        """How many of these, one after another, fit in one `load`. By default all."""
        return len(shots)

    @overridable
    def tunes_qubits(self) -> bool:
        """Whether the pi pulses can follow the qubits; by default, if `tune_qubit` is defined."""
        return type(self).tune_qubit is not Sequencer.tune_qubit

    def tune_qubit(self, qubit: int, frequency: float, amplitude: float) -> None:
        """Use this frequency in Hz and this amplitude for the pi pulses of every later `load`.

        Optional, together with `qubit_tuning`. Only qubits 1 and 3 are tuned. The amplitude is in
        any unit that is proportional to the Rabi rate. For a pulse that cannot be played, raise
        `ValueError` and change nothing.
        """
        raise ValueError(f"the sequencer {self.name} cannot change its pulses")

    def qubit_tuning(self, qubit: int) -> tuple[float, float]:
        """The frequency and the amplitude that this qubit's pi pulse has now."""
        raise ValueError(f"the sequencer {self.name} must define qubit_tuning beside tune_qubit")

    def load_sweep(
        self, shot: Shot, qubit: int, tunings: Sequence[tuple[float, float]], repetitions: int
    ) -> None:
        """As `load`, for a list that plays `shot` once with each tuning of one qubit's pi pulse.

        Optional, beside `tune_qubit`; it saves a calibration most of its uploads. Each
        `(frequency, amplitude)` holds in its own shot alone, so `qubit_tuning` and later lists are
        unaffected. The shot has no final readout. If the list does not fit, or a pulse cannot be
        played, raise `ValueError` and change nothing: the list is then split.

        Keep the names of the arguments, by which the method is recognised. A subclass that
        overrides `load`, `tune_qubit` or `qubit_tuning` has no sweeps until it overrides this too.
        """
        raise ValueError(f"the sequencer {self.name} cannot sweep a pulse within one list")

    @overridable
    def offers_feedback(self) -> bool:
        """Whether it can close the loop; by default, if `play_feedback` is defined."""
        return type(self).play_feedback is not Sequencer.play_feedback

    @overridable
    def shortest_latency(self) -> float:
        """The shortest feedback delay, in seconds from a sample's end until its pulse shows."""
        return 0.0

    def play_feedback(
        self, shot: Shot, repetitions: int, controller: Controller, calibration: CalibrationData
    ) -> FeedbackData:
        """Play the shot `repetitions` times, corrected by `controller`, and wait for the end.

        Optional. The instrument itself normalises the signals by `calibration`, and keeps to the
        controller's `latency`. For a controller that it cannot run, it raises `ValueError`; with no
        repetitions, it checks only that.

        Returns:
            The final readouts, and how many corrections were sent.
        """
        raise ValueError(f"the sequencer {self.name} offers no feedback")
