"""Putting back what a program left when it was killed, or when it could not clean up."""

from qcodes_parity._util.interrupts import describe_error
from qcodes_parity._util.units import format_quantity
from qcodes_parity.drivers.controls import Control
from qcodes_parity.drivers.ownership import ChainOwner
from qcodes_parity.drivers.sharing.leftovers import Leftover
from qcodes_parity.results import Check, Summary


def recover(owner: ChainOwner) -> Summary:
    """Put back all leftovers in the order of a clean-up: the pumps off, the biases, the rest.

    Each setting is put back by itself, so that one dead instrument does not stop the others from
    being restored. A setting that fails, or is interrupted, stays on record.
    """
    with owner.reserved("a recovery") as hold:
        leftovers = owner.tenure.leftovers()
        # After the switches, "flux" sorts before "pump".
        leftovers.sort(key=lambda each: (not each.key.endswith(".output"), each.key))
        checks = []
        for leftover in leftovers:
            check = _put_back(owner.controls[leftover.key], leftover)
            checks.append(check)
            if check.passed:
                hold.choose([leftover.key])
    nothing_left = Check("left_behind", True, "no program has left anything to put back")
    return Summary("Recovery", checks=checks or [nothing_left])


def _put_back(control: Control, leftover: Leftover) -> Check:
    """Put one setting back, and return a check that says how that went."""
    if not leftover.is_comparable:
        return Check(leftover.key, False, leftover.describe())
    is_switch = leftover.key.endswith(".output")
    wanted = leftover.way_back.value
    # A bias that was found outside its limits goes back to the nearest, as in any clean-up.
    nearest = control.nearest_allowed(wanted)
    try:
        control.parameter.set(False if is_switch else nearest)
    except Exception as error:
        return Check(leftover.key, False, f"{leftover.describe()}; {describe_error(error)}")
    if is_switch:
        return Check(leftover.key, True, "switched off")
    unit = control.parameter.unit
    detail = f"put back to {format_quantity(nearest, unit)}"
    if leftover.reading is not None:
        detail += f" from {format_quantity(leftover.reading, unit)}"
    if nearest != wanted:
        detail += f"; {format_quantity(wanted, unit)}, where it had been, is outside the limits"
    return Check(leftover.key, True, detail)
