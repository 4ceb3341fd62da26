"""The trackers that can be named, known without importing any, so that `--help` stays quick."""

from importlib.metadata import entry_points

# Another package offers a tracker by listing it under this heading of its entry points.
ENTRY_POINT_GROUP = "qcodes_parity.trackers"
STOCK_NAMES = (
    "bayesian",
    "wonham",
    "boxcar",
    "half-boxcar",
    "double-threshold",
    "exponential",
    "resonator",
    "fpga-bayesian",
    "fpga-exponential",
    "fpga-boxcar",
    "fpga-half-boxcar",
    "fpga-double-threshold",
)


def tracker_names() -> list[str]:
    """The names of the stock trackers, then of those that installed packages offer."""
    offered = sorted(entry_points(group=ENTRY_POINT_GROUP).names)
    return list(dict.fromkeys([*STOCK_NAMES, *offered]))
