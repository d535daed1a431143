"""The public names and signatures are a promise, so a change to them must be deliberate.

`public_api.txt` lists them. Adding to it is fine; removing or changing a line breaks users. Run
this file as a script to print the current list.
"""

import dataclasses
import inspect
import pkgutil
from pathlib import Path

import pwcgpu


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def describe_class(name, cls):
    if name.count(".") == 2:  # losses, kernels and solvers are made by users
        yield name + signature(cls)
    else:
        yield name
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    members = {field.name: None for field in fields}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("pwcgpu"):
            members.update(vars(base))
    for member, value in sorted(members.items()):
        if not member.startswith("_"):
            yield f"{name}.{member}" + (signature(value) if inspect.isfunction(value) else "")


def describe(module):
    for short in sorted(module.__all__):
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from describe(value)
        elif inspect.isclass(value):
            yield from describe_class(name, value)
        else:
            yield name + signature(value)


def describe_command_line():
    from pwcgpu._cli import main

    for name, command in sorted(main.commands.items()):
        flags = sorted(flag for each in command.params for flag in each.opts + each.secondary_opts)
        yield from (f"pwcgpu {name} {flag}" for flag in flags or [""])


def current():
    return [line.strip() for line in (*describe(pwcgpu), *describe_command_line())]


def test_public_names_and_signatures_are_as_promised():
    assert current() == Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()


def test_every_other_module_is_private():
    names = {module.name for module in pkgutil.iter_modules(pwcgpu.__path__)}
    assert {name for name in names if not name.startswith("_")} == {"kernels", "losses", "solvers"}


if __name__ == "__main__":
    print("\n".join(current()))
