"""The options that give `size` more load cases."""

from __future__ import annotations

import re
from typing import Annotated, Any

import typer

import hydrojax as hj
from hydrojax.cli.amounts import amount
from hydrojax.cli.changes import changed, chosen_ids
from hydrojax.cli.console import UsageError, parse_time
from hydrojax.cli.designing import limits

_GREATEST_FIRE = 5.0  # m3/s. A greater number is in some other unit


def _repeated(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Repeat it.")


Fires = Annotated[
    list[str] | None, _repeated("ID=FLOW", "A load case with a fire throughout: J7=60L/s.")
]
Outages = Annotated[
    list[str] | None, _repeated("IDS", "A load case for each of these links, out of service.")
]
Cases = Annotated[
    list[str] | None,
    _repeated(
        "SETTINGS",
        "Any load case: parameters as for --set, limits, and a time or duration, as in "
        '"time=18h; demand_multiplier=1.3; min_pressure=15".',
    ),
]
CasePressure = Annotated[
    list[str] | None, _repeated("LIMIT", "Takes the place of --min-pressure in the load cases.")
]


def load_cases(
    net: hj.Network,
    fires: list[str] | None,
    outages: list[str] | None,
    others: list[str] | None,
    pressure: list[str] | None,
    system: str,
) -> dict[str, dict[str, Any]]:
    """As `size_pipes` takes them."""
    cases = {f"fire {text}": _fire(net, text, system) for text in fires or ()}
    for link in chosen_ids("--outage", outages or (), net.link_ids, "link"):
        cases[f"{link} out"] = {"in_service": {link: 0.0}}
    cases |= {text: _case(net, text, system) for text in others or ()}
    if not pressure:
        return cases
    if not cases:
        raise UsageError("--case-pressure needs a load case: --fire, --outage or --case.")
    least = {"min_pressure": limits("--case-pressure", pressure, net, system)}
    return {name: least | case for name, case in cases.items()}


def _fire(net: hj.Network, text: str, system: str) -> dict[str, Any]:
    junction, _, flow = (part.strip() for part in text.rpartition("="))
    if not junction:
        raise UsageError(f'--fire is "{text}", but must be like J7=60L/s.')
    extra = dict(zip(net.junction_ids, net.params.extra_demand.tolist(), strict=True))
    drawn = amount("--fire", flow, "flow", net.topology.units, system)
    if drawn <= 0:
        raise UsageError(f"--fire {text}: the flow must be above 0.")
    if drawn > _GREATEST_FIRE:
        raise UsageError(
            f"--fire {text} is {drawn:g} m3/s. Give the flow's unit, as in J7=60L/s or J7=1000gpm."
        )
    burning = chosen_ids("--fire", [junction], net.junction_ids, "junction")
    return {"extra_demand": {name: extra[name] + drawn for name in burning}}


def _case(net: hj.Network, text: str, system: str) -> dict[str, Any]:
    from hydrojax.network.params import FIELDS
    from hydrojax.studies.design.sizing.cases import LIMITS

    case: dict[str, Any] = {}
    for setting in filter(None, map(str.strip, text.split(";"))):
        name, _, value = (part.strip() for part in re.split("([:=]|$)", setting, maxsplit=1))
        name = name.replace("-", "_")
        try:
            if name in LIMITS:
                option = f"--case {name.replace('_', '-')}"
                case[name] = case.get(name, []) + limits(option, [value], net, system)
            elif name in ("time", "duration"):
                case[name] = parse_time(value)
            else:
                net = changed(net, None, [setting], system)
                if name not in FIELDS:
                    raise UsageError(f"--case {setting}: {name} is for all the cases. Use --set.")
                case[name] = getattr(net.params, name)
        except (UsageError, typer.BadParameter) as error:
            cause = re.sub("^--(set|case):? ", "", str(error))
            raise UsageError(f"--case {cause.removeprefix('is ')}") from None
    if not case:
        raise UsageError('--case is empty, but must be like "time=18h; min_pressure=15".')
    return case
