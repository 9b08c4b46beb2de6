"""The public names as text. `python tests/released/signatures.py` prints those of a release."""

import dataclasses
import importlib
import inspect
import json

PACKAGES = ["jaxsvi", *(f"jaxsvi.{name}" for name in ("sets", "operators", "methods", "traffic"))]


def parameters(function):
    """Each as "kind name", with "=default" if it has one."""
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def describe(item):
    """Each public member's parameters, or `None` for an attribute. The call itself is "()"."""
    if not inspect.isclass(item):
        return {"()": parameters(item)}
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    names = {*dir(item), *(field.name for field in fields)} - {*dir(tuple), *dir(Exception)}
    members = {name: getattr(item, name, None) for name in sorted(names) if name[0] != "_"}
    described = {n: parameters(m) if inspect.isfunction(m) else None for n, m in members.items()}
    return described | {"()": parameters(item.__init__)}


def public_names():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            if not inspect.ismodule(item := getattr(package, name)):
                yield f"{package.__name__}.{name}", describe(item)


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(members)}" for name, members in public_names()]
    print("{\n" + ",\n".join(lines) + "\n}")
