"""Water that leaves the network: junction demands, [DEMANDS], [EMITTERS] and [LEAKAGE]."""

from hydrojax.inp.draft import Draft, indices
from hydrojax.inp.row import Number, Row
from hydrojax.network.topology import NO_PATTERN
from hydrojax.network.units import Units


def read_demands(draft: Draft) -> None:
    document, junctions = draft.document, draft.count("junction")
    default = draft.patterns.get(draft.default_pattern, NO_PATTERN)

    def demand(row: Row, index: int, category: str) -> tuple[Number, int, str]:
        name = f'junction "{row.tokens[0]}"'
        base = row.number(index, f"the demand of {name}", draft.units.flow)
        document.skip(row, index + 2)
        return base, draft.pattern(row, index + 1, name, default), category

    listed: dict[int, list[tuple[Number, int, str]]] = {}

    def read(row: Row) -> None:
        if row.word(0) == "MULTIPLY" and row.tokens[0] not in draft.nodes:
            draft.numbers["demand_multiplier"] = row.number(1, "MULTIPLY", sign="positive")
            document.warn(row, "EPANET 1 syntax: MULTIPLY is read as the demand multiplier.")
            document.skip(row, 2)
        elif (node := draft.node(row, 0, "a demand is given for")) < junctions:
            listed.setdefault(node, []).append(demand(row, 1, row.comment))
        else:
            document.warn(
                row,
                f'"{row.tokens[0]}" is not a junction, so as in EPANET its demand has no effect. '
                "To draw from a tank, set the parameter tank_demand.",
            )

    document.each("DEMANDS", read)
    nodes, patterns, categories = [], [], []
    for node, row in enumerate(draft.node_rows[:junctions]):
        with document.checking(row):
            row.fill(2, "0")
            own = demand(row, 2, "")
            # Rows in [DEMANDS] replace the demand on the junction's own row.
            for base, pattern, category in listed.get(node, [own]):
                draft.numbers["base_demand"].append(base)
                nodes.append(node)
                patterns.append(pattern)
                categories.append(category)
    draft.fields["demand_junction"] = indices(nodes)
    draft.fields["demand_pattern"] = indices(patterns)
    draft.fields["demand_categories"] = tuple(categories)


def emitter_scale(units: Units, exponent: float) -> float:
    return units.flow / units.emitter_pressure**exponent


def leak_scale(units: Units) -> float:
    return 1e-6 / (100 * units.length)  # mm2 for each 100 units of length


def read_emitters(draft: Draft) -> None:
    scale = emitter_scale(draft.units, draft.options.emitter_exponent)
    emitters: dict[int, Number] = {}

    def read(row: Row) -> None:
        node = draft.node(row, 0, "an emitter is given for")
        coefficient = row.number(1, f'the emitter at "{row.tokens[0]}"', scale, "non-negative")
        draft.document.skip(row, 2)
        if node < draft.count("junction"):
            emitters[node] = coefficient
        else:
            draft.document.warn(row, f'"{row.tokens[0]}" is not a junction and has no emitter.')

    draft.document.each("EMITTERS", read)
    draft.fields["emitter_junction"] = indices(list(emitters))
    draft.numbers["emitter_coefficient"] = list(emitters.values())


def read_leakage(draft: Draft) -> None:
    scale = leak_scale(draft.units)
    leaks: dict[int, tuple[Number, Number]] = {}

    def read(row: Row) -> None:
        link, name = draft.link(row, 0, "leakage is given for"), f'pipe "{row.tokens[0]}"'
        area = row.number(1, f"the leak area of {name}", scale, "non-negative")
        expansion = row.number(2, f"the leak expansion of {name}", scale, "non-negative")
        draft.document.skip(row, 3)
        if link < draft.count("pipe"):
            leaks[link] = area, expansion
        else:
            draft.document.warn(row, f'"{row.tokens[0]}" is not a pipe and has no leakage.')

    draft.document.each("LEAKAGE", read)
    draft.fields["leak_pipe"] = indices(list(leaks))
    draft.numbers["leak_area"] = [area for area, _ in leaks.values()]
    draft.numbers["leak_expansion"] = [expansion for _, expansion in leaks.values()]
