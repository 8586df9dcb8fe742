"""`--close` and `--set`: a network that differs from its file."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import typer

import hydrojax as hj
from hydrojax.cli.amounts import measure
from hydrojax.cli.console import UsageError, parse_time
from hydrojax.errors import suggestion

_YES, _NO = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


def described(close: Sequence[str] | None, settings: Sequence[str] | None) -> str:
    """The changes, as they were typed."""
    return ", ".join([*(f"{link} closed" for link in close or ()), *(settings or ())])


def changed(
    net: hj.Network,
    close: Sequence[str] | None,
    settings: Sequence[str] | None,
    system: str,
    **flags: float | None,
) -> hj.Network:
    """Options come first, as they may change what a parameter means. Parameters follow in the
    order given, and closures last. None may be among the command's own `flags` too."""
    from hydrojax.network.params import FIELDS

    parts = [_parts(text) for text in settings or ()]
    for text, name, *_ in (part for part in parts if flags.get(part[1]) is not None):
        raise UsageError(f"--set {text} and --{name.replace('_', '-')} clash. Give only one.")
    options = {
        name: _option(text, name, at, value)
        for text, name, at, value in parts
        if name not in FIELDS
    }
    try:
        if "headloss" in options and any(part[1:3] == ("roughness", None) for part in parts):
            options["roughness"] = net.params.roughness  # until its own turn comes
        net = net.with_options(**options) if options else net
    except (TypeError, ValueError) as error:
        raise UsageError(f"--set: {error}") from None
    for text, name, element, value in (part for part in parts if part[1] in FIELDS):
        try:
            net = net.replace(**{name: _value(net, text, name, element, value, system)})
        except (TypeError, ValueError) as error:
            raise UsageError(f"--set {text}: {error}") from None
    links = chosen_ids("--close", close or (), net.link_ids, "link")
    return net.replace(in_service=dict.fromkeys(links, 0.0)) if links else net


def chosen_ids(option: str, texts: Sequence[str], ids: Sequence[str], noun: str) -> list[str]:
    """Each text is an id, or else several with commas."""
    known = set(ids)
    names = [n.strip() for text in texts for n in ([text] if text in known else text.split(","))]
    for name in (name for name in names if name not in known):
        raise UsageError(f'{option}: "{name}" is not a {noun}.{suggestion(name, known)}')
    return list(dict.fromkeys(names))


def _parts(text: str) -> tuple[str, str, str | None, str]:
    """An id may hold a colon or an equals sign, but a name and a value do not."""
    target, _, value = text.rpartition("=")
    name, colon, element = target.partition(":")
    if not name.strip() or not value.strip():
        raise UsageError(f'--set is "{text}", but must be like duration=48h or roughness:P1=90.')
    return text, name.strip().replace("-", "_"), element.strip() if colon else None, value.strip()


def _option(text: str, name: str, element: str | None, value: str) -> Any:
    from hydrojax.network.params import FIELDS
    from hydrojax.network.topology import Options, Times

    times = [field.name for field in dataclasses.fields(Times)]
    laws = {field.name: field.default for field in dataclasses.fields(Options) if field.repr}
    if name not in (known := [*FIELDS, *times, *laws]):
        longer = [other for other in known if name in other.split("_")]
        hint = f" Did you mean {' or '.join(longer)}?" if longer else suggestion(name, known)
        hint = hint or f" Choose among {', '.join(known)}."
        raise UsageError(f'--set {text}: there is no parameter or option "{name}".{hint}')
    if element is not None:
        raise UsageError(f"--set {text}: {name} is for the whole network, so it takes no id.")
    if name in times:
        try:
            return parse_time(value)
        except typer.BadParameter as error:
            raise UsageError(f"--set {text}: {error.message}") from None
    if isinstance(laws[name], bool):
        if value.lower() not in (*_YES, *_NO):
            raise UsageError(f"--set {text}: {name} must be true or false.")
        return value.lower() in _YES
    return value


def _value(
    net: hj.Network, text: str, name: str, element: str | None, value: str, system: str
) -> Any:
    """What `replace` takes. Commas part the entries of a pattern, a curve or several demands."""
    from hydrojax.network.conversion import parameter_quantities, parameter_units
    from hydrojax.network.network import element_ids
    from hydrojax.network.params import FIELDS

    topology, per = net.topology, FIELDS[name]["per"]
    ids = element_ids(topology, per) if per else ("",)
    if element is not None and (not per or element not in ids):
        return {element: 0.0}  # for `replace` to say what is wrong with it
    if not ids:
        raise ValueError(f"the network has no {per}.")
    si, own = (parameter_units(topology, name, which) for which in ("si", "file"))
    quantities = dict(zip(ids, parameter_quantities(topology, name), strict=True))
    if element is None and len(set(quantities.values())) > 1:
        raise ValueError(f"{name} is not in the same unit for every {per}, so give an id.")
    if element is None and "," in value:
        raise ValueError("a list of values needs an id, and the decimal mark is a point.")
    at, words = ids[0] if element is None else element, value.split(",")
    if quantities[at] == "time" and ":" in value:
        words = [str(parse_time(value))]
    what = si[at], own[at], topology.units, system, quantities[at]
    numbers = [measure(f"--set {text.rpartition('=')[0]}", word, *what) for word in words]
    found = numbers[0] if len(numbers) == 1 else numbers
    return found if element is None else {element: found}
