"""The errors a script may want to tell apart. Other bad input raises a plain ValueError."""

__all__ = [
    "AcquisitionError",
    "ClippingError",
    "FileFormatError",
    "FitError",
    "MissingTrackerError",
    "SettingsMismatchError",
]


class FitError(ValueError):
    """The data do not support the fit that was asked for."""


class ClippingError(FitError):
    """The digitizer's codes sit on the ends of its range."""


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, too new, or not what it was given as."""


class MissingTrackerError(ValueError):
    """A file names a laboratory's own tracker, which has not been imported here."""


class SettingsMismatchError(ValueError):
    """A calibration was made with other settings than those now in force."""


class AcquisitionError(RuntimeError):
    """An instrument overflowed, timed out or lost samples."""
