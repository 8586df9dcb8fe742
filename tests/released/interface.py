"""What a program can rely on: every public name, argument, default and flag, as plain data."""

import dataclasses
import enum
import inspect

import typer

import hydrojax as hj
from hydrojax.cli.app import app


def arguments(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Its constructor, and the public members that it has from our own classes."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("hydrojax")]
    if issubclass(cls, enum.Enum):
        return {member.name: member.value for member in cls}
    if issubclass(cls, BaseException):
        return {base.__name__: None for base in cls.__mro__}
    found = {f.name: None for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for name in (name for base in ours for name in vars(base)):
        member = inspect.getattr_static(cls, name)
        member = getattr(member, "method", member)
        found[name] = arguments(member) if inspect.isfunction(member) else None
    found = {name: value for name, value in found.items() if not name.startswith("_")}
    return found | {"()": arguments(cls.__init__)}


def names():
    things = {name: getattr(hj, name) for name in hj.__all__ if name != "plot"}
    things |= {f"plot.{name}": getattr(hj.plot, name) for name in hj.plot.__all__}
    return {
        n: members(x) if inspect.isclass(x) else {"()": arguments(x)} for n, x in things.items()
    }


def flags():
    """For each command and flag: its default, its count of values, and whether it is required and
    may be repeated."""
    return {
        name: {
            flag: [str(getattr(p.default, "value", p.default)), p.nargs, p.required, p.multiple]
            for p in command.params
            for flag in p.opts + p.secondary_opts
        }
        for name, command in typer.main.get_command(app).commands.items()
    }
