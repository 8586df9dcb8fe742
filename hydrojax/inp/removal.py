"""Taking an element out of a file, with its rows in every section."""

import warnings
from collections.abc import Collection, Iterable, Mapping

from hydrojax.errors import InpError, InpWarning, listing, suggestion
from hydrojax.inp.patch import LINK_SECTIONS, NODE_SECTIONS, Patch
from hydrojax.inp.row import Row
from hydrojax.inp.rules import grouped_rules
from hydrojax.inp.uses import Noun, uses

DEFINED_IN = {"node": NODE_SECTIONS, "link": LINK_SECTIONS}
# The sections whose rows begin with the id,
_LED_BY = {
    "node": ("DEMANDS", "EMITTERS", "QUALITY", "SOURCES", "MIXING", "COORDINATES"),
    "link": ("STATUS", "LEAKAGE", "VERTICES"),
}
# and those where it follows a keyword.
_KEYED = {
    "node": {"TAGS": ("NODE",), "REACTIONS": ("TANK",)},
    "link": {"TAGS": ("LINK",), "REACTIONS": ("BULK", "WALL"), "ENERGY": ("PUMP",)},
}
# A longer row is a range of ids, whose ends need not exist.
_WIDTH_FOR_ONE = {"STATUS": 2, "QUALITY": 2, "REACTIONS": 3}


def definition(patch: Patch, noun: Noun, name: str) -> Row:
    """The row that declares a node or a link."""
    if not isinstance(name, str):
        raise TypeError(f'An id is a string, such as "{name}", but this is {name!r}.')
    if found := patch.naming(name, *DEFINED_IN[noun]):
        return found[0]
    other = "link" if noun == "node" else "node"
    if patch.naming(name, *DEFINED_IN[other]):
        raise InpError(f'"{name}" is a {other}, not a {noun}.')
    known = [row.tokens[0] for section in DEFINED_IN[noun] for row in patch.rows(section)]
    raise InpError(f'The network has no {noun} "{name}".{suggestion(name, known)}')


def is_range(row: Row) -> bool:
    return len(row.tokens) > _WIDTH_FOR_ONE.get(row.section, len(row.tokens))


def report_lists(patch: Patch, noun: Noun) -> list[Row]:
    """The rows of [REPORT] that list nodes or links by id."""
    rows = (row for row in patch.rows("REPORT") if row.word(0).startswith(noun.upper()))
    return [row for row in rows if not row.word(len(row.tokens) - 1).startswith(("ALL", "NONE"))]


def remove(patch: Patch, noun: Noun, name: str) -> None:
    rows = [definition(patch, noun, name), *patch.naming(name, *_LED_BY[noun])]
    for section, keywords in _KEYED[noun].items():
        rows += [r for r in patch.naming(name, section, column=1) if r.word(0).startswith(keywords)]
    patch.drop(*(row for row in rows if not is_range(row)))
    for row in report_lists(patch, noun):
        for column in (i for i in range(1, len(row.tokens)) if row.tokens[i] == name):
            patch.erase(row, column)
        if not any(row.tokens[1:]):
            patch.drop(row)
    if noun == "link":
        return
    for row in patch.naming(name, "LABELS", column=3):
        patch.erase(row, 3)
    for row in patch.naming(name, "OPTIONS", column=2):
        if row.word(0).startswith("QUAL") and row.word(1).startswith("TRACE"):
            patch.drop(row)
            message = f'Node "{name}" is removed, and with it the option to trace its water.'
            warnings.warn(message, InpWarning, stacklevel=3)


def remove_control(patch: Patch, text: str) -> None:
    wanted, rows = Row.of("CONTROLS", 0, text), patch.rows("CONTROLS")
    if not (found := [row for row in rows if _words(row) == _words(wanted)]):
        known = [" ".join(row.tokens) for row in rows]
        raise InpError(f'The network has no control "{text}".{suggestion(text, known)}')
    patch.drop(*found)


def _words(control: Row) -> list[str]:
    """Ids are case-sensitive, and keywords are not."""
    ids = (1,) if control.word(4).startswith(("TIME", "CLOCK")) else (1, 5)
    words = (token if i in ids else token.upper() for i, token in enumerate(control.tokens))
    return " ".join(words).removesuffix(" DISABLED").split()


def remove_rule(patch: Patch, name: str) -> None:
    rules = grouped_rules(patch.rows("RULES"))
    if not (found := [row for rows in rules if rows[0].token(1) == name for row in rows]):
        known = [rows[0].token(1) for rows in rules]
        raise InpError(f'The network has no rule "{name}".{suggestion(str(name), known)}')
    patch.drop(*found)


def check_removals(patch: Patch, removed: Mapping[Noun, Collection[str]], ends: set[str]) -> None:
    """Nothing may need what is gone, unless another element has taken its id.

    `ends` are the nodes at which links were removed.
    """
    users: dict[tuple[Noun, str], list[str]] = {
        (noun, name): []
        for noun, names in removed.items()
        for name in names
        if not patch.naming(name, *DEFINED_IN[noun])
    }
    for use in uses(patch):
        users.get((use.noun, use.name), []).append(use.user)
    faults = []
    for (noun, name), found in users.items():
        refusal = f'{noun.title()} "{name}" cannot be removed'
        if noun == "node" and (links := [row.tokens[0] for row in _links_at(patch, name)]):
            faults.append(f"{refusal}: it is an end of {listing('link', links, 12)}.")
        faults += [
            f"{refusal}: {user} uses it. Remove that too, with "
            f"{'remove_rule' if user.startswith('rule') else 'remove_control'}."
            for user in dict.fromkeys(found)
        ]
    faults += [
        f'No link is left at junction "{name}", so EPANET would not run. Remove it too, or close '
        "the link instead."
        for name in sorted(ends)
        if patch.naming(name, "JUNCTIONS") and not _links_at(patch, name)
    ]
    if faults:
        raise InpError("\n".join(faults))


def _links_at(patch: Patch, node: str) -> Iterable[Row]:
    return [row for end in (1, 2) for row in patch.naming(node, *LINK_SECTIONS, column=end)]
