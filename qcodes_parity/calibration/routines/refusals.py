"""Going on without a measurement whose shots a laboratory's instruments cannot play."""

from collections.abc import Iterator
from contextlib import contextmanager

from qcodes_parity.errors import FitError


@contextmanager
def refusal_as_fit_error(what: str) -> Iterator[None]:
    """Turn an instrument's refusal of some shots into a `FitError` that names `what` they hold.

    A driver refuses with a plain `ValueError` or `NotImplementedError`. Any subclass of those, such
    as `ClippingError`, is another fault, and is left as it is.
    """
    try:
        yield
    except (NotImplementedError, ValueError) as error:
        if type(error) not in (NotImplementedError, ValueError):
            raise
        raise FitError(f"the instruments refuse {what} ({error})") from None
