"""The launches, waits and writes of a compiled program, read from its HLO text.

A search marks its generation by `jax.named_scope("generation")` around the body of that loop. With no mark,
the outermost loop is the generation.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from srjax.experiments.benchmarks.gpu.trips import Trips, label_in

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "copy-done"}
# The text does not show what these launch, so they are allowances.
_LIBRARY_LAUNCHES = 4  # a factorisation, solve or radix sort, with the kernels that set up its batch
_SORT_TILE = 1024  # entries that one kernel sorts; a longer axis is merged in further passes

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s+(ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)$", re.M)
_ARRAY = re.compile(r"\b[a-z]+(\d*)\w*\[([\d,]*)\]")
_MARK = re.compile(r"\bgeneration\b")


class Operation(NamedTuple):
    """A kernel, a library call, or the host's reading of a test. The costs are those of one time."""

    name: str
    shape: str
    source: str
    times: float
    launches: int = 0
    host_waits: int = 0
    bytes: int = 0
    is_library_call: bool = False


class _Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    def attribute(self, pattern: str) -> str:
        found = re.search(pattern, self.attributes)
        return found[1] if found else ""

    @property
    def source(self) -> str:
        return self.attribute(r'op_name="([^"]*)"')

    @property
    def fixed_trips(self) -> int | None:
        trips = self.attribute(r'"known_trip_count":\{"n":"(\d+)"')
        return int(trips) if trips else None

    @property
    def is_unpredictable(self) -> bool:
        return self.kind == "conditional" or (self.kind == "while" and self.fixed_trips is None)

    @property
    def bodies(self) -> list[str]:
        """The computations that it hands control to. Branches are in JAX's order."""
        if self.kind not in ("while", "conditional", "call"):
            return []
        keys = ("body", "to_apply", "false_computation", "true_computation")
        named = [self.attribute(rf"\b{key}=%([\w.-]+)") for key in keys]
        listed = re.findall(r"%([\w.-]+)", self.attribute(r"branch_computations=\{(.*?)\}"))
        return listed or [name for name in named if name]


class CompiledProgram:
    """A program after XLA has fused and ordered it: an instruction outside a fusion is a launch."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, _Instruction]] = {}
        self._roots: dict[str, _Instruction] = {}
        for is_entry, computation, lines in _COMPUTATION.findall(text):
            self._computations[computation] = {}
            for is_root, name, shape, kind, operands, attributes in _INSTRUCTION.findall(lines):
                instruction = _Instruction(name, shape, kind, re.findall(r"%([\w.-]+)", operands), attributes)
                self._computations[computation][name] = instruction
                if is_root:
                    self._roots[computation] = instruction
            if is_entry:
                self._entry = computation

    def unpredictable(self) -> set[str]:
        """The labels of the conditionals, and of the loops with no fixed trip count."""
        return {_label(each) for each in self._within(self._entry) if each.is_unpredictable}

    def per_generation(
        self, trips: Trips, *, is_one: bool = False
    ) -> tuple[list[Operation], list[Operation], float]:
        """What runs inside a generation and outside one, both divided by the generations; and their number.

        The test of the generation's own loop is outside. If it `is_one`, the whole program counts.
        """
        generation = self._entry if is_one else self._generation()
        parts: dict[bool, list[Operation]] = {True: [], False: []}
        generations = 0.0

        def follow(computation: str, times: float, inside: bool) -> None:
            nonlocal generations
            generations += times * (computation == generation)
            inside |= computation == generation
            for each in self._computations[computation].values():
                runs = [
                    trips[_label(each), branch] if each.is_unpredictable else times * _fixed_runs(each)
                    for branch in range(len(each.bodies))
                ]
                if each.is_unpredictable:
                    tests = times + runs[0] if each.kind == "while" else times
                    parts[inside].append(Operation(each.name, "", _short(each.source), tests, host_waits=1))
                    if each.kind == "while":
                        follow(each.attribute(r"condition=%([\w.-]+)"), tests, inside)
                for body, count in zip(each.bodies, runs, strict=True):
                    follow(body, count, inside)
                if not each.bodies and each.kind not in _FREE:
                    parts[inside].append(self._kernel(each, computation, times))

        follow(self._entry, 1, False)
        if not generations:
            raise ValueError("No generation ran, so there is nothing to count. Ask for more generations.")
        inside, outside = (
            [each._replace(times=each.times / generations) for each in parts[part] if each.times]
            for part in (True, False)
        )
        return inside, outside, generations

    def _within(self, computation: str) -> Iterator[_Instruction]:
        for each in self._computations[computation].values():
            yield each
            for body in each.bodies:
                yield from self._within(body)

    def _generation(self) -> str:
        """The body of the innermost loop around the mark. XLA moves some marked work out to outer ones."""
        loops = [
            each
            for each in self._within(self._entry)
            if each.kind == "while"
            and not _MARK.search(each.source)
            and any(_MARK.search(inner.source) for inner in self._within(each.bodies[0]))
        ]
        innermost = [
            each for each in loops if not any(inner in loops for inner in self._within(each.bodies[0]))
        ]
        found = innermost or [
            each for each in self._computations[self._entry].values() if each.kind == "while"
        ]
        if len(found) != 1:
            raise ValueError(
                f"{len(found)} loops could be the generation's. "
                'Put jax.named_scope("generation") around the body of exactly one.'
            )
        return found[0].bodies[0]

    def _kernel(self, instruction: _Instruction, computation: str, times: float) -> Operation:
        root, launches = instruction, 1
        if instruction.kind == "fusion":
            computation = instruction.attribute(r"calls=%([\w.-]+)")
            root = self._roots[computation]
        written = self._written(root, computation)
        target = instruction.attribute(r'custom_call_target="([^"]*)"')
        if target:
            launches = 1 if re.search("gemm|matmul", target) else _LIBRARY_LAUNCHES
            written = _bytes(re.sub(r"\b[su]8\[\d*\]", "", root.shape))  # less its workspace
        elif root.kind == "sort":
            length = _ARRAY.findall(root.shape)[0][1].split(",")[int(root.attribute(r"dimensions=\{(\d+)"))]
            merges = max(math.ceil(math.log2(int(length) / _SORT_TILE)), 0)
            launches = 1 + sum(stage + 2 for stage in range(merges))
            written *= launches
        shape, source = re.sub(r"\{[\d,]*\}|/\*.*?\*/", "", instruction.shape), _short(instruction.source)
        return Operation(instruction.name, shape, source, times, launches, 0, written, bool(target))

    def _written(self, root: _Instruction, computation: str) -> int:
        """A kernel works in place only if each of its results is an update of one of its arguments."""
        named = self._computations[computation]

        def origin(each: _Instruction) -> _Instruction:
            return origin(named[each.operands[0]]) if each.kind == "bitcast" else each

        def updates(result: _Instruction) -> list[str]:
            if result.kind == "scatter":
                return result.operands[len(result.operands) // 2 + 1 :]
            if result.kind == "dynamic-update-slice":
                is_argument = origin(named[result.operands[0]]).kind in ("parameter", "get-tuple-element")
                return result.operands[1:2] if is_argument else []
            return []

        results = [named[name] for name in root.operands] if root.kind == "tuple" else [root]
        changes = [updates(origin(result)) for result in results]
        if all(changes):
            return sum(_bytes(named[name].shape) for names in changes for name in names)
        return _bytes(root.shape)


def _label(instruction: _Instruction) -> str:
    if label := label_in(instruction.source):
        return label
    raise ValueError(f"The trips of {instruction.name} ({instruction.source}) are neither fixed nor counted.")


def _fixed_runs(instruction: _Instruction) -> int:
    return 1 if instruction.fixed_trips is None else instruction.fixed_trips


def _short(source: str) -> str:
    return _MARK.split(source, maxsplit=1)[-1].lstrip(")/")


def _bytes(shape: str) -> int:
    return sum(
        max(int(bits or 8) // 8, 1) * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in _ARRAY.findall(shape)
    )
