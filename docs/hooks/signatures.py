"""Signatures with their annotations as the source spells them. Evaluated, they run to pages."""

import ast
import inspect
import textwrap
from typing import Any

_WIDTH = 80


def signature(name: str, item: Any) -> str:
    annotations, parameters = _annotations(item), []
    for parameter in inspect.signature(item).parameters.values():
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        starred = any(earlier.startswith("*") for earlier in parameters)
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            parameters.append("*")
        if parameter.name in annotations:
            text += f": {annotations[parameter.name]}"
        if parameter.default is not parameter.empty:
            text += f" = {parameter.default!r}"
        parameters.append(text)
    returns = "" if inspect.isclass(item) else f" -> {annotations['return']}"
    line = f"{name}({', '.join(parameters)}){returns}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {text}," for text in parameters), f"){returns}"])


def _annotations(item: Any) -> dict[str, str]:
    if not inspect.isclass(item):
        return _of_function(_definition(item))
    annotations = {}
    for base in reversed(item.__mro__):
        for node in _definition(base).body if base.__module__.startswith("jaxsvi") else ():
            if isinstance(node, ast.AnnAssign):
                annotations[ast.unparse(node.target)] = ast.unparse(node.annotation)
            elif isinstance(node, ast.FunctionDef) and node.name == "__init__":
                annotations |= _of_function(node)
    return annotations


def _of_function(node: ast.FunctionDef) -> dict[str, str]:
    arguments = [child for child in ast.walk(node.args) if isinstance(child, ast.arg)]
    nodes = {argument.arg: argument.annotation for argument in arguments} | {"return": node.returns}
    return {name: ast.unparse(annotation) for name, annotation in nodes.items() if annotation}


def _definition(item: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(item))).body[0]
