"""What a sequencer can do beyond playing shots.

The first release lacked some of the optional members of `Sequencer`, so a laboratory's driver may
use the same names for something else. The package therefore asks through these functions. They
trust a member only if it can be called in the way that `Sequencer` describes.
"""

import inspect
import logging
import numbers
from collections.abc import Sequence
from typing import Any

from qcodes.parameters import ParameterBase

from qcodes_parity._model.shots import Shot
from qcodes_parity.drivers.interfaces import Sequencer
from qcodes_parity.drivers.playing import ReadsOutInRecords

# A sweep does the work of these methods without calling them.
_BYPASSED_BY_A_SWEEP = ("load", "tune_qubit", "qubit_tuning")


def can_read_out(sequencer: Sequencer) -> bool:
    """Whether shots can end with a final readout."""
    has_the_means = isinstance(sequencer, ReadsOutInRecords) or _defines(sequencer, "readouts")
    return has_the_means and bool(_value_of(sequencer.has_readout))


def can_tune_qubits(sequencer: Sequencer) -> bool:
    """Whether the frequency and amplitude of the pi pulses can be read and changed."""
    if not (_defines(sequencer, "tune_qubit") and _value_of(sequencer.tunes_qubits)):
        return False
    if not _defines(sequencer, "qubit_tuning"):
        logging.getLogger(__name__).warning(
            "the sequencer %s defines tune_qubit but not qubit_tuning, so its pulses stay fixed",
            sequencer.name,
        )
        return False
    return True


def can_sweep_pulses(sequencer: Sequencer) -> bool:
    """Whether one list can play many tunings of a pi pulse, just as `tune_qubit` would set them."""
    if not (_defines(sequencer, "load_sweep") and can_tune_qubits(sequencer)):
        return False
    # Many an instrument has some other kind of sweep to load, and that may take four arguments too.
    _self, *arguments = inspect.signature(Sequencer.load_sweep).parameters
    if list(inspect.signature(sequencer.load_sweep).parameters)[: len(arguments)] != arguments:
        return False
    # An inherited sweep knows nothing of what a subclass has added to the other methods.
    depth = _depth_of(sequencer, "load_sweep")
    return all(depth <= _depth_of(sequencer, method) for method in _BYPASSED_BY_A_SWEEP)


def can_give_feedback(sequencer: Sequencer) -> bool:
    """Whether the sequencer can correct flips by itself."""
    return _defines(sequencer, "play_feedback") and bool(_value_of(sequencer.offers_feedback))


def shortest_latency(sequencer: Sequencer) -> float:
    """The least seconds from the end of a sample until the pulse that it causes shows."""
    latency = _value_of(sequencer.shortest_latency)
    return float(latency) if isinstance(latency, numbers.Real) else 0.0


def shots_that_fit(sequencer: Sequencer, shots: Sequence[Shot]) -> int:
    """How many of these shots, one after another, fit in one `load`."""
    return sequencer.most_shots(shots) if _defines(sequencer, "most_shots") else len(shots)


def _depth_of(sequencer: Sequencer, member: str) -> int:
    """Where a member is defined: 0 on the object itself, 1 in its class, and more in a base."""
    places = (sequencer, *type(sequencer).__mro__)
    return next(depth for depth, place in enumerate(places) if member in vars(place))


def _value_of(member: Any) -> Any:
    """The value of a flag or a number, which a driver may keep in a QCoDeS parameter."""
    return member.get() if isinstance(member, ParameterBase) else member


def _defines(sequencer: Sequencer, method: str) -> bool:
    """Whether the driver has its own version of this method, which takes the same arguments."""
    stock = getattr(Sequencer, method)
    own = getattr(sequencer, method)
    if not callable(own) or isinstance(own, ParameterBase):
        return False
    if getattr(own, "__func__", None) is stock:
        return False
    _self, *arguments = inspect.signature(stock).parameters
    try:
        inspect.signature(own).bind(*arguments)
    except TypeError:
        return False
    return True
