"""[PATTERNS] and [CURVES]."""

from hydrojax.inp.draft import Draft, indices
from hydrojax.inp.row import Fault, Number, Row

# A point may end with one of these. They are in the order of the toolkit's codes.
CURVE_TYPES = ("VOLUME", "PUMP", "EFFIC", "HEADLOSS", "GENERIC", "VALVE")


def read_patterns(draft: Draft) -> None:
    patterns: dict[str, list[Number]] = {}

    def read(row: Row) -> None:
        what = f'a multiplier of pattern "{row.tokens[0]}"'
        factors = patterns.setdefault(row.tokens[0], [])
        factors += [row.number(i, what) for i in range(1, max(2, len(row.tokens)))]

    draft.document.each("PATTERNS", read)
    draft.patterns = {name: i for i, name in enumerate(patterns)}
    draft.numbers["patterns"] = list(patterns.values())
    draft.fields["pattern_ids"] = tuple(patterns)
    draft.fields["pattern_length"] = indices([len(factors) for factors in patterns.values()])


def read_curves(draft: Draft) -> None:
    """Check the points. Their units depend on what uses them, so they stay as rows."""

    def read(row: Row) -> None:
        name = f'curve "{row.tokens[0]}"'
        earlier = draft.curves[row.tokens[0]]
        x = row.number(1, f"an x value of {name}").value
        row.number(2, f"a y value of {name}")
        if earlier and x <= earlier[-1].number(1, "").value:
            raise Fault(
                f"the x values of {name} must increase, "
                f"but {row.tokens[1]} follows {earlier[-1].tokens[1]}."
            )
        earlier.append(row)
        draft.document.skip(row, 4 if row.word(3).startswith(CURVE_TYPES) else 3)

    draft.document.each("CURVES", read)
