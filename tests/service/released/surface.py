"""Print the public surface of the installed sparse4d, one name to a line.

`surface.txt` is what commit 2893d40 printed. Never regenerate it.
"""

import inspect
from importlib import import_module

from pydantic import BaseModel
from typer.main import get_command

PACKAGES = ("sparse4d", "sparse4d.client", "sparse4d.drivers", "sparse4d.reconstruction")


def parameters(name, function):
    """An argument that can be given by position keeps its place, and an optional one stays so."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        positional = parameter.kind is not parameter.KEYWORD_ONLY
        if not parameter.name.startswith("_"):
            yield f"{name}({parameter.name})" + f" at {place}" * positional
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name}) is optional"


def members(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif inspect.isclass(thing):
        is_model = issubclass(thing, BaseModel)
        fields = thing.model_fields if is_model else getattr(thing, "__dataclass_fields__", ())
        yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
        for own in (base for base in thing.__mro__ if base.__module__.startswith("sparse4d")):
            for key, value in vars(own).items():
                if key == "__init__" and not fields and inspect.isfunction(value):
                    yield from parameters(name, value)
                elif not key.startswith(("_", "model_")):
                    yield from members(f"{name}.{key}", value)


def surface():
    from sparse4d.service._api.app import make_app
    from sparse4d.service._cli.main import application

    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            yield from members(f"{package.__name__}.{name}", getattr(package, name))
    for name, command in get_command(application()).commands.items():
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        yield from (f"sparse4d {name} {flag}" for flag in flags if flag.startswith("--"))
    for path, operations in make_app(None).openapi()["paths"].items():
        for verb, operation in operations.items():
            yield (route := f"{verb.upper()} {path}")
            yield from (f"{route} {each['name']}" for each in operation.get("parameters", ()))


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
