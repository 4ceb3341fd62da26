"""Members of a base class that give way to a laboratory's own of the same name.

A laboratory's subclass was written before we added a member, and may already use its name for an
attribute or a QCoDeS parameter. A plain property would refuse the attribute and hide the parameter.
"""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

Value = TypeVar("Value")

# Where an instrument keeps the members that QCoDeS offers as attributes.
_QCODES_MEMBERS = ("parameters", "functions", "submodules")


class overridable(property, Generic[Value]):
    """A property that gives its value only while the object has no member of that name.

    It derives from `property` because QCoDeS lets a parameter take only a property's name without
    a warning.
    """

    def __init__(self, default: Callable[[Any], Value]) -> None:
        super().__init__(default)
        self._default = default
        self._name = default.__name__
        self.__doc__ = default.__doc__

    @overload
    def __get__(self, instance: None, owner: type | None = None, /) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type | None = None, /) -> Value: ...

    def __get__(self, instance: object, owner: type | None = None, /) -> Any:
        if instance is None:
            return self
        attributes = vars(instance)
        qcodes_members = [attributes.get(kind) for kind in _QCODES_MEMBERS]
        for members in (attributes, *qcodes_members):
            if isinstance(members, dict) and self._name in members:
                return members[self._name]
        return self._default(instance)

    def __set__(self, instance: object, value: Value, /) -> None:
        vars(instance)[self._name] = value

    def __delete__(self, instance: object, /) -> None:
        if self._name not in vars(instance):
            raise AttributeError(self._name)
        del vars(instance)[self._name]
