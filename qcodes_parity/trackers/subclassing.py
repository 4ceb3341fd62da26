"""The rules for what a subclass of `Tracker` must define, and what it may inherit.

Each function takes the subclass as `kind`, and `Tracker` itself as `base`. A hook counts as defined
whether it has today's name or that of the first release.
"""

from qcodes_parity.trackers.first_release import OLD_NAMES

_REQUIRED = ("initial_state", "advance")
# The methods that decide which estimates a tracker gives.
_FILTER = ("initial_state", "advance", "update")
# The members that save time by going around those methods, or around the checks on them.
_SHORT_CUTS = ("estimate_shots", "coarsened", "_is_trusted", "_own_cut")


def has_chosen_name(kind: type) -> bool:
    """Whether the class or an ancestor was given a `name`, other than its own class name."""
    return any(
        vars(ancestor).get("name", ancestor.__name__) != ancestor.__name__
        for ancestor in kind.__mro__
    )


def require_hooks(kind: type, base: type) -> None:
    """Raise `TypeError` unless the class defines the two methods that have no default."""
    for hook in _REQUIRED:
        if all(getattr(kind, name) is getattr(base, name) for name in _with_old_names(hook)):
            raise TypeError(f"{kind.__name__} must define {hook}; see Tracker")


def drop_outdated_short_cuts(kind: type, base: type) -> None:
    """Put back the default of each short cut that was written for an ancestor's filter.

    A stock tracker's `estimate_shots`, for one, calls its kernel directly. It would ignore the
    `advance` of a subclass, whose results would then silently be those of its parent.
    """
    filter_depth = _depth(kind, base, *_with_old_names(*_FILTER))
    for short_cut in _with_old_names(*_SHORT_CUTS):
        if filter_depth < _depth(kind, base, short_cut):
            setattr(kind, short_cut, getattr(base, short_cut))


def lists_its_own_arguments(kind: type, base: type) -> bool:
    """Whether `constructor_arguments` describes this class's constructor, and not an ancestor's."""
    list_depth = _depth(kind, base, *_with_old_names("constructor_arguments"))
    return list_depth <= _depth(kind, base, "__init__")


def _with_old_names(*members: str) -> list[str]:
    return [*members, *(OLD_NAMES[member] for member in members if member in OLD_NAMES)]


def _depth(kind: type, base: type, *members: str) -> int:
    """How many classes up from `kind` the nearest of `members` is defined; at most at `base`."""
    lineage = kind.__mro__[: kind.__mro__.index(base)]
    for depth, ancestor in enumerate(lineage):
        if vars(ancestor).keys() & members:
            return depth
    return len(lineage)
