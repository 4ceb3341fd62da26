"""One readout's dealings with the rest of the computer, from taking the rack to letting it go.

A readout has one `Tenure` for its whole life. That takes a new claim each time the readout begins
to use its instruments, and releases it when the readout falls idle.
"""

import logging
from collections.abc import Callable, Collection, Mapping

from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.controls import Control
from qcodes_parity.drivers.sharing import leftovers
from qcodes_parity.drivers.sharing.claim import (
    Abandoned,
    Claim,
    list_abandoned,
    require_unclaimed,
    strike_out,
)
from qcodes_parity.drivers.sharing.identity import Identity
from qcodes_parity.drivers.sharing.leftovers import Leftover
from qcodes_parity.drivers.sharing.records import WayBack

_log = logging.getLogger(__name__)


class Tenure:
    """Claims the instruments, keeps the claim's record, and reports what earlier programs left.

    Args:
        controls: The readout's settings, by key.
        instruments: Returns the identities of all the instruments that the readout uses. It is
            asked anew for each claim, since a notebook may have replaced an instrument.
        in_the_way: What to tell another readout of this process, as `Claim` describes.
    """

    def __init__(
        self,
        controls: Mapping[str, Control],
        instruments: Callable[[], list[Identity]],
        in_the_way: Callable[[], str | None],
    ) -> None:
        self.claim: Claim | None = None
        self._controls = controls
        self._instruments = instruments
        self._in_the_way = in_the_way
        self._unreported: list[Abandoned] = []
        self._reported: set[Abandoned] = set()

    def begin(self, purpose: str) -> None:
        """Claim the instruments, unless this readout has them already."""
        if self.claim is None or not self.claim.is_held:
            with interrupts_deferred():
                self.claim = Claim(self._instruments(), purpose, self._in_the_way)
                self.claim.take()
                self._unreported = self.claim.abandoned

    def write_down(self, put_back: Mapping[str, float]) -> None:
        """Record on the disk, by key, the values to which settings are to be put back."""
        if self.claim is not None and self.claim.has_record:
            self.claim.write_down(self._ways_back(put_back))

    def end(self, left: Mapping[str, float]) -> None:
        """Let others in, and leave word of the values to which settings are still to go back."""
        if self.claim is not None:
            with interrupts_deferred():
                self.claim.release(self._ways_back(left) if self.claim.has_record else {})
                self.claim = None

    def settle(self, keys: Collection[str]) -> None:
        """Forget what earlier programs left of these settings, which have been chosen anew."""
        if self.claim is not None and keys:
            for leftover in leftovers.concerning(self._controls, self.claim.abandoned):
                if leftover.key in keys:
                    strike_out(leftover.entries)

    def require_free(self) -> None:
        """Raise `AcquisitionError` if another program has any of the instruments."""
        real = [identity for identity in self._instruments() if identity.is_real]
        require_unclaimed(real, Identity.overlaps, in_this_process_too=False)

    def leftovers(self) -> list[Leftover]:
        """What earlier programs have left out of place, with a fresh reading of each."""
        return self._out_of_place(self._abandoned())

    def warn_of_leftovers(self, *, look_again: bool = False) -> None:
        """Log the leftovers that were found on claiming the rack, unless they have been logged.

        With `look_again`, the records are read afresh, which needs no claim.
        """
        abandoned = self._abandoned() if look_again else self._unreported
        self._unreported = []
        if self._reported.issuperset(abandoned):
            return
        self._reported.update(abandoned)
        if found := self._out_of_place(abandoned):
            described = "; ".join(leftover.describe() for leftover in found)
            _log.warning("%s. %s", described, leftovers.HOW_TO_RECOVER)

    def _abandoned(self) -> list[Abandoned]:
        has_real_ones = any(identity.is_real for identity in self._instruments())
        return list_abandoned() if has_real_ones else []

    def _out_of_place(self, abandoned: list[Abandoned]) -> list[Leftover]:
        concerned = leftovers.concerning(self._controls, abandoned)
        return leftovers.still_out_of_place(self._controls, concerned)

    def _ways_back(self, values: Mapping[str, float]) -> dict[str, WayBack]:
        """The entries for a record. Simulated sources get none, since no other program has them."""
        ways_back = {}
        for key, value in values.items():
            try:
                ways_back[key] = leftovers.way_back(self._controls[key], value)
            except ValueError:  # its instrument has been closed, so the earlier entry stands
                if self.claim is not None and key in self.claim.written:
                    ways_back[key] = self.claim.written[key]
        return {key: way for key, way in ways_back.items() if way.instrument.is_real}
