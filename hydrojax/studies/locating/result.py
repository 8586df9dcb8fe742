"""What a search finds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit

from hydrojax.display import Summarised, Summary
from hydrojax.errors import StudyError
from hydrojax.network.network import Network
from hydrojax.studies.locating.pipes import distances, link_lengths

# Each fault must make the readings twenty times as likely.
CONVINCING = math.log(20)


@dataclass(frozen=True, eq=False, repr=False)
class Location(Summarised):
    """From `locate_leak` or `locate_closure`. All is in SI.

    Attributes:
        found: whether the readings show a fault. If not, `faults` and `search_area` are empty,
            and `candidates` says where one would be if there were one.
        probability: that there is a fault, from odds of 1 to 20 before the readings.
        faults: a row for each, numbered from 1, the largest first: its best pipe or link, its
            size there, and its search area's `count` of candidates and `length`.
        candidates: a row for each pipe or link, best first. The first rows are the faults' best.
            It has the `probability` that a fault is there, the `fault` that it would be, its size
            if so, whether it is `in_area`, and its `distance` along the pipes from that one's best.
        confidence: the probability that a fault is in its search area.
        network: the model with the faults in it.
    """

    found: bool
    probability: float
    faults: pd.DataFrame
    candidates: pd.DataFrame
    confidence: float
    network: Network

    @property
    def search_area(self) -> tuple[str, ...]:
        """The ids that the readings cannot tell from the best, for all the faults, best first."""
        return tuple(self.candidates.loc[self.candidates["in_area"]].index)

    def _summary(self) -> Summary:
        noun, rows = "leak" if "flow" in self.faults else "shut or throttled link", {}
        label = str(self.candidates.index.name)
        for fault in self.faults.to_dict("records"):
            size = f"in_service {fault.get('in_service', 0):.2g}"
            if "flow" in fault:
                size = f"{1e3 * fault['flow']:.3g} ± {1e3 * fault['flow_error']:.2g} L/s"
            area = f"{fault['count']:,} to search, {fault['length']:,.0f} m in all"
            rows[f"{label} {fault[label]}"] = f"{size}; {area}"
        count = len(self.faults)
        return Summary(f"The readings show {count or 'no'} {noun}{'s' * (count > 1)}", rows)


class Suspect(NamedTuple):
    """One fault's `probability` in each of some `links`, and its size in each. The `score` ranks
    those whose probability rounds to nothing."""

    links: Int[np.ndarray, " candidate"]
    probability: Float[np.ndarray, " candidate"]
    score: Float[np.ndarray, " candidate"]
    size: Mapping[str, Float[np.ndarray, " candidate"]]


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise StudyError(f"`confidence` must be between 0 and 1, but is {confidence}.")


def location_of(
    net: Network, faulty: Network, suspects: Sequence[Suspect], odds: float, confidence: float
) -> Location:
    """`odds` is the log of those for a fault."""
    found, sizes = bool(odds > 0), list(suspects[0].size)
    label = "pipe" if "flow" in sizes else "link"
    tables = [_ranked(net, suspect, confidence) for suspect in suspects]
    rows = [
        {label: table.index[0], **table.iloc[0][sizes]}
        | {"count": table["in_area"].sum(), "length": table["length"] @ table["in_area"]}
        for table in tables
    ]
    faults = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="fault"))
    merged = _merged(tables).rename_axis(label)
    merged["in_area"] &= found
    candidates = merged.loc[:, ["probability", "fault", *sizes, "in_area", "distance"]]
    faults, network = (faults, faulty) if found else (faults.iloc[:0], net)
    return Location(found, float(expit(odds)), faults, candidates, confidence, network)


def _ranked(net: Network, suspect: Suspect, confidence: float) -> pd.DataFrame:
    """A leak goes by its probability for each metre, which gives the shortest search area."""
    links, probability, score, size = suspect
    length = link_lengths(net)[links]
    density = probability / length if "flow" in size else probability
    order = np.lexsort((-score, -density))
    columns = {"probability": probability, "density": density, "length": length, **size}
    table = pd.DataFrame(columns, [net.link_ids[link] for link in links]).iloc[order]
    before = table["probability"].cumsum() - table["probability"]
    distance = distances(net, links[order[:1]])[0, links[order]]
    return table.assign(in_area=before < confidence, distance=distance)


def _merged(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each fault's best, then the search areas, then the rest. A link keeps its first row."""
    numbered = [table.assign(fault=number) for number, table in enumerate(tables, start=1)]
    rest = pd.concat([table.iloc[1:] for table in numbered])
    rest = rest.iloc[np.lexsort((-rest["density"], ~rest["in_area"]))]
    every = pd.concat([*(table.iloc[:1] for table in numbered), rest])
    any_fault = np.minimum(every["probability"].groupby(level=0).sum(), 1.0)
    return every.loc[~every.index.duplicated()].assign(probability=any_fault)
