"""Simple controls and rules, as tables. Their thresholds, times and settings are parameters."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Float, Int


class Status(IntEnum):
    """A link's state. `ACTIVE` is a valve at work on its setting."""

    CLOSED = 0
    OPEN = 1
    ACTIVE = 2


class Action(IntEnum):
    """What a control or rule does to its link."""

    CLOSE = 0
    OPEN = 1
    SET = 2
    NOTHING = 3


class Trigger(IntEnum):
    """What sets off a simple control."""

    TIME = 0
    CLOCK = 1
    BELOW = 2
    ABOVE = 3


class Variable(IntEnum):
    """What a rule's premise looks at."""

    TIME = 0
    CLOCK = 1
    SYSTEM_DEMAND = 2
    DEMAND = 3
    HEAD = 4
    PRESSURE = 5
    FILL_TIME = 6
    DRAIN_TIME = 7
    FLOW = 8
    STATUS = 9
    SETTING = 10


class Relation(IntEnum):
    """How a premise compares its variable with its threshold."""

    EQUAL = 0
    UNEQUAL = 1
    BELOW = 2
    AT_MOST = 3
    ABOVE = 4
    AT_LEAST = 5


@dataclass(frozen=True, eq=False)
class Controls:
    """The enabled simple controls, in file order. `node` is 0 for a timed control."""

    link: Int[np.ndarray, " control"]
    action: Int[np.ndarray, " control"]
    trigger: Int[np.ndarray, " control"]
    node: Int[np.ndarray, " control"]


@dataclass(frozen=True, eq=False)
class Rules:
    """The enabled rules, in file order.

    A rule holds when each of its clauses has a true premise: OR binds tighter than AND.
    `element` indexes nodes or links, as the variable needs.
    """

    priority: Float[np.ndarray, " rule"]
    clause_rule: Int[np.ndarray, " clause"]
    premise_clause: Int[np.ndarray, " premise"]
    variable: Int[np.ndarray, " premise"]
    element: Int[np.ndarray, " premise"]
    relation: Int[np.ndarray, " premise"]
    status: Int[np.ndarray, " premise"]
    tolerance: Float[np.ndarray, " premise"]
    action_rule: Int[np.ndarray, " action"]
    otherwise: Bool[np.ndarray, " action"]
    link: Int[np.ndarray, " action"]
    action: Int[np.ndarray, " action"]
