"""What a routine hands back: a report for people, and a result for later routines."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from qcodes_parity._figures.panels import Panel
from qcodes_parity.calibration.routines.immutable import Immutable
from qcodes_parity.calibration.routines.probe import Estimates
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Summary


@dataclass(frozen=True, eq=False)
class RoutineResult(Immutable):
    """The base of each routine's result.

    Attributes:
        estimates: The probe's estimates as the routine left them. The next routine starts there.
    """

    estimates: Estimates


class CheckFailed(FitError):
    """A required check did not pass. The check is already among those of the step."""


@dataclass
class Step:
    """Collects a routine's report as it goes, so that a failure keeps what came before it.

    The fields are those of `Summary`. No routine reads another's step.
    """

    title: str
    values: dict[str, Cell] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    data: dict[str, ArrayLike] = field(default_factory=dict)

    def require(self, name: str, passed: Any, detail: str, advice: str = "") -> None:
        """Record a check. If it did not pass, add `advice` to its text and raise `CheckFailed`."""
        if not passed and advice:
            detail = f"{detail}; {advice}"
        self.checks.append(Check(name, passed, detail))
        if not passed:
            raise CheckFailed(detail)

    def warn_unless(self, name: str, passed: Any, detail: str) -> None:
        """Record a check that does not end the routine."""
        self.checks.append(Check(name, passed, detail, required=False))

    def summary(self) -> Summary:
        return Summary(self.title, self.values, self.checks, self.panels, data=self.data)
