"""Running a contract: a list of promises, each of which becomes one check in a summary.

A promise is a method that raises if it is broken. Its name becomes the check's name. Its docstring
is the text that the user reads when it holds, in which "it" is the object under test.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from qcodes_parity._util.interrupts import describe_error
from qcodes_parity.results import Check, Summary


class BrokenPromiseError(Exception):
    """The object under test broke a promise. The message says what was found instead."""


def expect(holds: Any, otherwise: str) -> None:
    """Raise `otherwise` unless `holds` is true. Unlike `assert`, this also works in `python -O`."""
    if not holds:
        raise BrokenPromiseError(otherwise)


def judge(title: str, promises: Iterable[Callable[[], None]]) -> Summary:
    """Run every promise. An error of any kind fails its check, and the others still run."""
    checks = []
    for promise in promises:
        try:
            promise()
        except BrokenPromiseError as error:
            checks.append(Check(promise.__name__, False, str(error)))
        except Exception as error:
            checks.append(Check(promise.__name__, False, describe_error(error)))
        else:
            checks.append(Check(promise.__name__, True, inspect.getdoc(promise) or ""))
    return Summary(title, checks=checks)
