"""`in_service` and `extra_demand`, which a file has no column for, in terms that it does have."""

import numpy as np
from jaxtyping import Bool, Float

from hydrojax.errors import InpError, listing
from hydrojax.inp.draft import Draft
from hydrojax.inp.patch import Patch
from hydrojax.inp.uses import uses
from hydrojax.network.logic import Status, Variable
from hydrojax.network.topology import NO_PATTERN, Topology

_REMARK = "out of service"


def shut_links(
    topology: Topology, in_service: Float[np.ndarray, " link"], name: str
) -> Bool[np.ndarray, " link"]:
    """The links that are out of service, if EPANET can treat them as we do."""
    for link in np.flatnonzero((in_service != 0) & (in_service != 1)).tolist():
        raise InpError(
            f"{name}: {topology.describe_link(link)} is throttled, with an `in_service` of "
            f"{in_service[link]:g}. In EPANET it is open or closed: give 0 or 1, or add a TCV."
        )
    shut, rules = in_service == 0, topology.rules
    watched = rules.element[rules.variable == Variable.SETTING]
    for link in watched[shut[watched] & (watched >= topology.pumps.start)]:
        raise InpError(
            f"{name}: {topology.describe_link(link)} is out of service, and a rule looks at its "
            "setting, which EPANET would forget on closing it. Remove the rule with "
            "NetworkBuilder.remove_rule."
        )
    return shut


def hold_shut(patch: Patch, draft: Draft, shut: Bool[np.ndarray, " link"]) -> list[str]:
    """Close the links, and undo all that would open them. Returns a note of each kind undone."""
    fields, undone = draft.fields, {}
    for link in np.flatnonzero(shut).tolist():
        row, pump = draft.link_rows[link], link - draft.count("pipe")
        if pump < 0 and fields["check_valve"][link]:
            patch.keep_as_comment(row, _REMARK)
            patch.set(row, 7, "Closed")
            undone.setdefault("check valve", {})[row.tokens[0]] = None
        elif fields["initial_status"][link] != Status.CLOSED:
            patch.add("STATUS", row.tokens[0], "Closed", comment=_REMARK)
        if 0 <= pump < draft.count("pump") and fields["pump_pattern"][pump] != NO_PATTERN:
            patch.keep_as_comment(row, _REMARK)
            for at in range(3, len(row.tokens) - 1, 2):
                if row.word(at).startswith("PATT"):
                    patch.erase(row, at)
                    patch.erase(row, at + 1)
            undone.setdefault("speed pattern", {})[row.tokens[0]] = None

    controls, rules = set(draft.enabled["CONTROLS"]), set(draft.enabled["RULES"])
    for use in uses(patch):
        if not (use.acts and shut[draft.links[use.name]]):
            continue
        if use.row in controls:
            patch.keep_as_comment(use.row, _REMARK)
            patch.drop(use.row)
            undone.setdefault("controls", {})[use.name] = None
        elif use.rule in rules and not use.row.word(5).startswith("CLOSED"):
            # A rule must keep an action, and its others must go on.
            patch.keep_as_comment(use.row, _REMARK)
            patch.set(use.row, 3, "STATUS")
            patch.set(use.row, 5, "CLOSED")
            undone.setdefault("actions in rules", {})[use.name] = None
    return [f"the {what} of {listing('link', list(links))}" for what, links in undone.items()]


def add_demands(patch: Patch, draft: Draft, extra: Float[np.ndarray, " junction"]) -> None:
    """Each is a category of its own, which undoes the default pattern and the multiplier."""
    if not extra.any():
        return
    pattern = []
    if draft.default_pattern in draft.patterns:
        pattern = [_constant_pattern(patch, draft)]
    scale = draft.units.flow * draft.numbers["demand_multiplier"].value
    for junction in np.flatnonzero(extra):
        name, _, *own = draft.node_rows[junction].tokens[:4]
        # Rows in [DEMANDS] replace the demand on the junction's own row.
        if not patch.naming(name, "DEMANDS"):
            patch.add("DEMANDS", name, own[0] or "0", *filter(None, own[1:]))
        base = f"{extra[junction] / scale:.12g}"
        patch.add("DEMANDS", name, base, *pattern, comment="extra demand")


def _constant_pattern(patch: Patch, draft: Draft) -> str:
    name = "constant"
    if name in draft.patterns:
        if [number.value for number in draft.numbers["patterns"][draft.patterns[name]]] == [1]:
            return name
        name = patch.unused(name, "PATTERNS")
    patch.add("PATTERNS", name, 1)
    return name
