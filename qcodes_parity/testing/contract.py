"""Running a list of promises, each to a check of its own."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from qcodes_parity._util.interrupts import describe_error
from qcodes_parity.results import Check, Summary


class BrokenPromiseError(Exception):
    """Says what was found instead."""


def expect(holds: Any, otherwise: str) -> None:
    """Not `assert`, which Python may be told to skip."""
    if not holds:
        raise BrokenPromiseError(otherwise)


def judge(title: str, promises: Iterable[Callable[[], None]]) -> Summary:
    """Each promise is a method, whose name and docstring say what it tests."""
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
