"""What a GPU waits for in Newton's loop: python benchmarks/accelerator.py FOLDER [NAME ...]

It lowers a quasi-steady day for CUDA, and reads the StableHLO. It needs no GPU, and times nothing.

A step is an operation that must be whole before its result is read, such as a scatter or a
reduction. Gathers and arithmetic go with the step that they feed. A loop with a fixed count of
turns has the steps of them all. Any other loop, and any branch, has a condition that the host must
fetch, and is taken to run once.
"""

import argparse
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.interpreters.mlir import ir
from timing import DAY, print_table

import hydrojax as hj

NETWORKS = ("Net3", "d-town", "L-TOWN", "Net6", "PacificCity")
_STEPS = {"scatter", "reduce", "reduce_window", "dot_general", "sort", "custom_call"}
_SPARSE = re.compile(r"hydrojax_(rounds|updates)")


class Known(NamedTuple):
    """Of a value: the longest chains of steps that lead to it, and its number if that is fixed."""

    sparse: int = 0
    steps: int = 0
    number: int | None = None


class Iteration(NamedTuple):
    sparse: int
    steps: int
    conditions: int


def _latest(values: Sequence[Known]) -> Known:
    return Known(*(max((value[part] for value in values), default=0) for part in range(2)))


class Walk:
    """Follows a module's values, and notes the innermost loops that solve until they are done."""

    def __init__(self, module: Any) -> None:
        self._functions = {ir.StringAttr(f.attributes["sym_name"]).value: f for f in module.body}
        self._known: dict[Any, Known] = {}
        self._conditions = 0
        self.iterations: list[Iteration] = []
        self._region(self._functions["main"].regions[0], [], sparse=False)

    def _region(self, region: Any, given: Sequence[Known], sparse: bool) -> list[Known]:
        block = region.blocks[0]
        self._known.update(zip(block.arguments, given, strict=False))
        *operations, last = block.operations
        for operation in operations:
            inside = sparse or bool(_SPARSE.search(str(operation.location)))
            results = self._results(operation.operation, inside)
            self._known.update(zip(operation.results, results, strict=True))
        return self._operands(last)

    def _operands(self, operation: Any) -> list[Known]:
        return [self._known.get(value, Known()) for value in operation.operands]

    def _results(self, operation: Any, sparse: bool) -> list[Known]:
        kind, given = operation.name.partition(".")[2], self._operands(operation)
        if kind == "call":
            called = self._functions[ir.FlatSymbolRefAttr(operation.attributes["callee"]).value]
            return self._region(called.regions[0], given, sparse)
        if kind == "constant" and re.fullmatch(r"tensor<u?i(32|64)>", str(operation.result.type)):
            return [Known(number=ir.DenseIntElementsAttr(operation.attributes["value"])[0])]
        if kind == "optimization_barrier":
            return given
        if kind == "while":
            given.append(self._loop(operation, given, sparse))
        elif kind in ("case", "if"):
            self._conditions += len(operation.regions) > 1
            given += [end for r in operation.regions for end in self._region(r, [], sparse)]
        start, is_step = _latest(given), kind in _STEPS
        end = Known(start.sparse + (is_step and sparse), start.steps + is_step)
        return [end] * len(operation.results)

    def _loop(self, loop: Any, given: list[Known], sparse: bool) -> Known:
        test, body = loop.regions
        before, found, start = self._conditions, len(self.iterations), _latest(given)
        turns, is_branch = self._turns(loop, given), _is_branch(loop)
        carried = [start] * len(given)
        ends = self._region(body, carried, sparse)
        end = _latest([start, *ends, *self._region(test, [_latest([e]) for e in ends], sparse)])
        each = Known(end.sparse - start.sparse, end.steps - start.steps)
        if turns is not None:
            self._conditions += (turns - 1) * (self._conditions - before)
            return Known(start.sparse + turns * each.sparse, start.steps + turns * each.steps)
        if sparse:
            raise SystemExit("This network's core is in tiles, whose loops have no fixed count.")
        # A loop of one turn is asked twice: whether to begin, and whether to go on.
        self._conditions += 1 + is_branch
        if each.sparse and not is_branch and len(self.iterations) == found:
            self.iterations.append(Iteration(each.sparse, each.steps, self._conditions - before))
        return end

    def _turns(self, loop: Any, given: list[Known]) -> int | None:
        """If it only asks whether a counter has reached a fixed number."""
        *operations, _ = loop.regions[0].blocks[0].operations
        if not operations or "LT" not in str(operations[-1]) or len(operations) > 2:
            return None
        self._region(loop.regions[0], given, sparse=False)
        first, stop = (known.number for known in self._operands(operations[-1]))
        return None if first is None or stop is None else stop - first


def _is_branch(loop: Any) -> bool:
    """Whether it goes by a flag that its body always clears."""
    test, body = (region.blocks[0] for region in loop.regions)
    flag, arguments = list(test.operations)[-1].operands[0], list(test.arguments)
    if flag not in arguments:
        return False
    new = list(body.operations)[-1].operands[arguments.index(flag)]
    return getattr(new.owner, "name", "") == "stablehlo.constant"


def newton_iteration(net: hj.Network) -> Iteration:
    """The longest, since a run may hold several copies of Newton's loop."""

    def day(roughness: jax.Array) -> jax.Array:
        changed = net.replace(roughness=roughness)
        return hj.simulate(changed, model="quasi-steady", duration=DAY, throw=False).head

    lowered = jax.jit(day).trace(net.params.roughness).lower(lowering_platforms=("cuda",))
    return max(Walk(lowered.compiler_ir()).iterations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("networks", nargs="*", default=NETWORKS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hj.InpWarning)
    counts = [
        newton_iteration(hj.read_inp(arguments.folder / f"{name}.inp"))
        for name in arguments.networks
    ]
    labels = (
        "dependent steps of a factorisation and solve",
        "dependent steps of the whole iteration",
        "loop conditions",
    )
    print(f"JAX {jax.__version__}, lowered for CUDA\n")
    print_table(arguments.networks, dict(zip(labels, zip(*counts, strict=True), strict=True)))


if __name__ == "__main__":
    main()
