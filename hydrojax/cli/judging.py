"""What `hydrojax validate` prints."""

from hydrojax.cli.console import out, print_table
from hydrojax.errors import clock
from hydrojax.network.network import Network
from hydrojax.run.result import Result
from hydrojax.studies.judge.comparison import compare, furthest_reference

_FINE_STEP = 10.0


def judge(net: Network, result: Result, report_step: float | None, is_rigid: bool) -> bool:
    """Print the comparison, and return False if it shows a disagreement that should not be."""
    reference = furthest_reference(
        net,
        duration=float(result.final.time),
        report_step=report_step,
        hydraulic_step=_FINE_STEP if is_rigid else None,
    )
    comparison = compare(result, reference)
    steps = f", at {_FINE_STEP:.0f} s steps" if is_rigid else ""
    out.print(f"Beside EPANET{steps}, up to {clock(comparison.compared_until)}", style="bold")
    rows = [
        (name, f"{kind} {d.element}", clock(d.time), f"{d.size:.2e}", f"{d.allowed:.2e}")
        for name, kind, d in (
            ("head (m)", "node", comparison.head),
            ("flow (m3/s)", "link", comparison.flow),
        )
    ]
    print_table(("Largest error", "where", "when", "size", "allowed"), rows, left=3)
    out.print()
    if reference.unbalanced_at is not None:
        out.print(f"EPANET did not converge at {clock(reference.unbalanced_at)}.", style="yellow")
    if comparison.agrees:
        out.print("hydrojax agrees with EPANET.", style="green")
    elif is_rigid:
        out.print("The rigid model differs where inertia and ramps matter, as it should.")
    else:
        until = comparison.agrees_until
        where = "from the start" if until is None else f"after {clock(until)}"
        out.print(f"hydrojax and EPANET disagree {where}.", style="red")
    return comparison.agrees or is_rigid
