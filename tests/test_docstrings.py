"""The public docstrings say what comes back, and their examples run."""

import doctest
import importlib
import inspect

import interface
import pytest

PUBLIC = dict(interface.public_objects())
del PUBLIC["__version__"], PUBLIC["trackers.EVENT_DTYPE"]
WITH_EXAMPLES = sorted({item.__module__ for item in PUBLIC.values() if ">>>" in item.__doc__})


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert (failed, attempted > 0) == (0, True)


def test_every_function_says_what_it_returns():
    functions = {name: item for name, item in PUBLIC.items() if inspect.isfunction(item)}
    returning = [name for name, item in functions.items() if item.__annotations__["return"]]
    assert [name for name in returning if "Returns:" not in functions[name].__doc__] == []


def test_every_member_is_described():
    bare = []
    for name, kind in PUBLIC.items():
        for key in dir(kind) if inspect.isclass(kind) else ():
            member = inspect.getattr_static(kind, key)
            code = getattr(member, "fget", None) or getattr(member, "__func__", member)
            is_ours = inspect.isfunction(code) and code.__module__.startswith("qcodes_parity")
            if (
                is_ours
                and not key.startswith(("_", "model_"))
                and not inspect.getdoc(getattr(kind, key))
            ):
                bare.append(f"{name}.{key}")
    assert bare == []
