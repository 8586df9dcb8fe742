"""All the suspects in a network."""

from collections.abc import Iterable

from hydrojax.inp.document import Document
from hydrojax.network.network import Network
from hydrojax.studies.judge.epanet import as_saved
from hydrojax.studies.judge.suspects import controls, layout, readings
from hydrojax.studies.judge.suspects.suspect import Suspect
from hydrojax.studies.judge.toolkit import loaded

# Each suspect costs a run of EPANET, so beyond this many of one kind they are tried as one.
_MOST_OF_A_KIND = 12


def suspects(net: Network) -> list[Suspect]:
    source = as_saved(net)
    document = Document(source.name, source.text)
    # The order comes last, since the others go by the numbers of lines.
    kinds = (
        layout.unknown_headings,
        layout.long_lines,
        layout.long_rule_names,
        layout.early_sections,
    )
    found = [suspect for find in kinds for suspect in _few(find(document))]
    # With the layout put right, its effects are not counted a second time.
    with loaded(source, [each for suspect in found for each in suspect.amendments]) as project:
        if basics := list(readings.conventions(net, project)):
            return found + basics  # every other number then differs too
        for find in (
            *(readings.options, readings.values, readings.patterns, readings.demands),
            *(readings.metric_power, controls.misread, controls.misread_rules),
            *(controls.disabled_on_pressure, controls.on_reservoirs),
        ):
            found += _few(find(net, project))
    return found


def _few(kind: Iterable[Suspect]) -> list[Suspect]:
    found = list(kind)
    if len(found) <= _MOST_OF_A_KIND:
        return found
    text = f"One or more of {len(found)} like this: {found[0].text}"
    return [Suspect(text, tuple(each for suspect in found for each in suspect.amendments))]
