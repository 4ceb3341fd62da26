"""Stand-ins that the tests share with the benchmarks, and a look at the rehearsal rack."""

from prepared import rebuilt, with_prepared  # noqa: F401


def levels(rack, name="flux1"):
    """Each level that a flux source of the rack has been sent."""
    return [float(command.split()[1]) for command in rack.servers[name].writes]
