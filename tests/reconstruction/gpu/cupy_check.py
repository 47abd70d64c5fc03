"""Hold what the stand-in was asked for against the CuPy that is installed."""

import ast
import inspect
import pkgutil
import re
from functools import cache

# CuPy's ufuncs all have these methods, but implement them for a few operations only.
_UFUNC_METHODS = {
    "at": {"add", "subtract", "maximum", "minimum", "bitwise_and", "bitwise_or", "bitwise_xor"},
    "reduce": {"add", "multiply"},
    "accumulate": {"add", "multiply"},
    "reduceat": {"add"},
}


@cache
def fault(name, positional, keywords):
    """Return why CuPy would refuse this use, or None."""
    try:
        target = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return f"{name} does not exist"
    *_, owner, leaf = name.split(".")
    if leaf in _UFUNC_METHODS and owner not in _UFUNC_METHODS[leaf]:
        return f"{name} is not implemented"
    if positional is None:
        return None
    signature = _signature(target)
    if signature is None:
        return f"{name} states no signature"
    positional += next(iter(signature.parameters), None) == "self"
    try:
        signature.bind(*range(positional), **dict.fromkeys(keywords))
    except TypeError as error:
        return f"{name}: {error}"
    # A signature that ends in **kwargs binds anything, so the documentation must name the keyword.
    for keyword in set(keywords) - set(signature.parameters):
        if not re.search(rf"\b{keyword}\b", target.__doc__ or ""):
            return f"{name}: the keyword {keyword} is not documented"
    return None


def _signature(target):
    """Compiled functions state theirs at the top of the docstring, with C types in it."""
    stated = re.match(r"\s*[\w.]+\((.*)\)(?: ->.*)?$", target.__doc__ or "", re.MULTILINE)
    if inspect.isfunction(target) or not stated:
        try:
            return inspect.signature(target)
        except ValueError:
            return None
    untyped = re.sub(r"(?<![\w'])[\w.]+ (?=\w+(?:[=,]|$))", "", stated[1].replace("\\", ""))
    function = ast.parse(f"def stated({untyped}): pass")
    arguments = function.body[0].args
    for argument in (*arguments.posonlyargs, *arguments.args, *arguments.kwonlyargs):
        argument.annotation = None
    arguments.defaults = [ast.Constant(None) for _ in arguments.defaults]
    arguments.kw_defaults = [ast.Constant(None) for _ in arguments.kw_defaults]
    scope = {}
    exec(ast.unparse(function), scope)
    return inspect.signature(scope["stated"])
