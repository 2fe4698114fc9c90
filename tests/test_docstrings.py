"""The reference is built from docstrings, so each public name must explain itself and all its arguments."""

import inspect
import re
from importlib import import_module

MODULES = (
    "gaiastate",
    "gaiastate.distributions",
    "gaiastate.scanninglaw.times",
    "gaiastate.scanninglaw.asf",
)


def documented():
    """Each public function, class and method by name."""
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield f"{module.__name__}.{name}", value
            for member, method in vars(value).items() if inspect.isclass(value) else ():
                if inspect.isfunction(method) and (member == "__call__" or member[0] != "_"):
                    yield f"{module.__name__}.{name}.{member}", method


def test_every_public_argument_is_explained():
    unexplained = {}
    for name, value in documented():
        if name.endswith((".logp", ".support_point")) or (
            inspect.isclass(value) and issubclass(value, Exception)
        ):
            assert value.__doc__ or not inspect.isclass(value)
            continue
        text = inspect.getdoc(value) or ""
        arguments = inspect.signature(getattr(value, "dist", value)).parameters.values()
        wanted = [
            p.name for p in arguments if p.name != "self" and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        missing = [a for a in wanted if not re.search(rf"`{a}`|^\s+(\w+, )*{a}(, \w+)*:", text, re.MULTILINE)]
        if missing or not text:
            unexplained[name] = missing
    assert not unexplained
