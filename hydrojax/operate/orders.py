"""What a user tells links to do, as arrays, so that one program serves many schedules."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hydrojax.backend.arrays import arrays_for
from hydrojax.network.schedule import CHANNELS, Schedule, ScheduleFunction, scheduled_links
from hydrojax.network.topology import Topology
from hydrojax.operate.commands import OPENING, Actions
from hydrojax.operate.wiring import commanded_links, patterned_pumps
from hydrojax.physics.patterns import NEVER

# Every plain run has room for so many entries, and for so many pipes that no control commands.
_ENTRIES, _SPARE = 64, 8


class Orders(NamedTuple):
    """A schedule, or the lack of one. Its `entries` act at their `time`.

    It commands some links through `spare` columns. If there are any, `column` has each link's, or
    -1. A `function` of time gives links, and the values and masks of a command to lay over theirs.

    The file's controls and rules command the columns that are `left` to them. Those that
    `follows_file` have been so until now, so a given state needs no catching up with timed controls
    there. Either is one plain bool if it holds for all.
    """

    left: Bool[ArrayLike, "*slot"]
    follows_file: Bool[ArrayLike, "*slot"]
    follows_pattern: Bool[ArrayLike, " patterned"]
    entries: Actions
    time: Float[ArrayLike, " entry"]
    spare: Int[np.ndarray, " spare"]
    column: Int[np.ndarray, " link"] | None
    function: Callable[[Array], Sequence[Array]] | None


class Overrule(NamedTuple):
    """Links that are `held` at an `opening`, whatever else they are told."""

    held: Bool[ArrayLike, " link"]
    opening: Float[ArrayLike, " link"]


def orders_for(
    topology: Topology,
    schedule: Schedule | ScheduleFunction | None,
    roomy: bool,
    keep_controls: bool = False,
) -> Orders:
    """`roomy` orders have the same shapes for most schedules. Others are as small as can be."""
    function, table, links = None, None, links_named(topology, schedule)
    if isinstance(schedule, Schedule):
        table = schedule
    elif schedule is not None:
        function = _Followed(schedule, tuple(_Link.of(topology, link) for link in links))
    commanded, tabled = commanded_links(topology), np.array(links if table else [], np.int32)
    spare = np.setdiff1d(tabled, commanded)
    count = len(tabled) * len(table.time) if table else 0
    room = (_room(count, _ENTRIES), _room(len(spare), _SPARE)) if roomy else (count, len(spare))

    column = np.full(len(topology.link_ids), -1, np.int32)
    column[np.append(commanded, spare)] = np.arange(len(commanded) + len(spare))
    xp, unused = arrays_for(table), room[0] - count
    parts = [_entries(xp, _Link.of(topology, link), column[link], table) for link in tabled]
    parts.append(_unused(unused))
    slot, time, value, sets = (xp.concatenate(part, -1) for part in zip(*parts, strict=True))
    left = schedule is None
    if roomy or (keep_controls and not left):
        left = np.pad(~np.isin(commanded, links) & (left or keep_controls), (0, room[1]))
    return Orders(
        left=left,
        follows_file=left,
        follows_pattern=~np.isin(patterned_pumps(topology), links),
        entries=Actions(len(commanded) + room[1], slot, value, sets, sets[OPENING]),
        time=time,
        spare=np.pad(spare, (0, room[1] - len(spare))),
        column=column if room[1] else None,
        function=function,
    )


def links_named(topology: Topology, schedule: Schedule | ScheduleFunction | None) -> list[int]:
    if isinstance(schedule, Schedule):
        return scheduled_links(topology, {c: getattr(schedule, c) for c in CHANNELS})
    return [] if schedule is None else scheduled_links(topology, _named_by(schedule))


def catching_up(topology: Topology, orders: Orders, links: Bool[ArrayLike, " link"]) -> Orders:
    """The same, where these links have missed their timed controls until now."""
    xp = arrays_for((links, orders.follows_file))
    missed = xp.pad(xp.asarray(links)[commanded_links(topology)], (0, len(orders.spare)))
    return orders._replace(follows_file=xp.asarray(orders.follows_file) & ~missed)


def overrule_for(topology: Topology, status: Mapping[str, ArrayLike]) -> Overrule:
    links = scheduled_links(topology, {"status": status})
    xp, named = arrays_for(dict(status)), [_Link.of(topology, link) for link in links]
    values = [_command(xp, link, (), {"status": status})[0][OPENING] for link in named]
    place = np.zeros(len(topology.link_ids), int)
    place[links] = 1 + np.arange(len(links))
    return Overrule(place > 0, xp.stack([0.0, *values])[place])


def _room(needed: int, least: int) -> int:
    return least if needed <= least else _room(needed, 4 * least)


def _named_by(function: ScheduleFunction) -> Any:
    """What the function returns, without the values."""
    return jax.eval_shape(lambda time: function(time), jax.ShapeDtypeStruct((), float))


class _Link(NamedTuple):
    place: int
    name: str
    is_passive: bool

    @classmethod
    def of(cls, topology: Topology, link: int) -> "_Link":
        return cls(int(link), topology.link_ids[link], bool(topology.is_passive_valve[link]))


class _Followed(eqx.Module):
    function: ScheduleFunction
    links: tuple[_Link, ...] = eqx.field(static=True)

    def __call__(self, time: Array) -> tuple[Array, Array, Array]:
        given = self.function(time)
        rows = [_command(jnp, link, (), given) for link in self.links]
        value, sets = (jnp.array([row[part] for row in rows]).reshape(-1, 4).T for part in (0, 1))
        return jnp.array([link.place for link in self.links], int), value, sets > 0


def _entries(xp: ModuleType, link: _Link, slot: ArrayLike, table: Any) -> tuple:
    given = {channel: getattr(table, channel) for channel in CHANNELS}
    shape = table.time.shape
    return np.full(shape, slot, np.int32), table.time, *_command(xp, link, shape, given)


def _unused(count: int) -> tuple:
    nowhere, never = np.zeros(count, np.int32), np.full(count, NEVER)
    return nowhere, never, np.zeros((4, count)), np.zeros((4, count), bool)


def _command(
    xp: ModuleType, link: _Link, shape: tuple[int, ...], given: Mapping[str, Mapping[str, Any]]
) -> tuple[Array, Array]:
    """One link's scheduled values as the rows of a command, and which rows they set."""
    _, name, is_passive = link
    values = [given.get(channel, {}).get(name) for channel in CHANNELS]
    status, speed, setting = values = [x if x is None else xp.asarray(x, float) for x in values]
    for value in values:
        if value is not None and value.shape != shape:
            raise ValueError(
                f'The schedule must give link "{name}" values of shape {shape}, '
                f"but gave shape {value.shape}."
            )
    ones, yes = np.ones(shape), np.ones(shape, bool)
    opening, level, sets_level = ones, ones, ~yes
    if status is not None:
        opening = xp.where(status < 0, 0.0, xp.where(status > 1, 1.0, status))
    if speed is not None:
        level, sets_level = speed, speed > 0
        opening = xp.where(speed <= 0, 0.0, opening + 0 * speed)
    elif setting is not None:
        level, sets_level = setting, yes
    sets = [yes, sets_level, yes & (setting is not None), yes & is_passive]
    return xp.stack([opening, level, ones, ones]), xp.stack(sets)
