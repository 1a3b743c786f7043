"""Counting the kernels of a compiled GPU program, and the bytes that they move."""

import dataclasses
import math
import re
from typing import NamedTuple, Protocol

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z0-9-]*)\((.*?)\)(?:, (\w+=.*))?")
_NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("after-all", "add-dependency", "async-done", "copy-done", "fusion-done"),
}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}
_WRITES_A_PART = {"dynamic-update-slice": 1, "scatter": 2}  # and which operand is that part


@dataclasses.dataclass(frozen=True)
class Cost:
    launches: float = 0
    waits: float = 0
    """The times that the host waits for a value, to choose a branch or to end a loop."""
    bytes: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def __mul__(self, times: float) -> "Cost":
        return Cost(*(times * each for each in vars(self).values()))


class ControlFlow(Protocol):
    """How a program's data steer it. `name` is the instruction's name in JAX, with its scopes."""

    def trips(self, name: str) -> float:
        """The mean number of times that a loop's body runs."""

    def shares(self, name: str, branches: int) -> list[float]:
        """How often each branch is taken, as shares of 1."""


class _Instruction(NamedTuple):
    type: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def size(self) -> int:
        """The bytes of its result, or of all its results."""
        arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.type)
        return sum(
            math.prod(int(n) for n in shape.split(",") if n) * math.ceil(int(bits or 8) / 8)
            for bits, shape in arrays
        )

    def find(self, pattern: str) -> str:
        found = re.search(pattern, self.attributes)
        return found[1] if found else ""


_Computation = dict[str, _Instruction]


class Program:
    """A program as XLA prints it after optimisation, in which each fusion is one kernel.

    A call to a library, such as cuFFT, counts as one kernel too.
    """

    def __init__(self, text: str) -> None:
        self._computations: dict[str, _Computation] = {}
        current: _Computation = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
                current = self._computations["" if header[1] else header[2]] = {}
            elif found := _INSTRUCTION.fullmatch(line):
                operands = re.findall(r"%([\w.-]+)", found[4])
                current[found[1]] = _Instruction(found[2], found[3], operands, found[5] or "")

    def cost(self, flow: ControlFlow, computation: str = "") -> Cost:
        """The cost of one call of a computation; by default, of the whole program."""
        instructions = self._computations[computation]
        return sum((self._cost_of(i, instructions, flow) for i in instructions.values()), Cost())

    def _cost_of(self, step: _Instruction, around: _Computation, flow: ControlFlow) -> Cost:
        name = step.find(r'op_name="(.*?)"')
        if step.opcode in _NO_KERNEL:
            return Cost()
        if step.opcode == "while":
            body = self.cost(flow, step.find(r"body=%([\w.-]+)"))
            if fixed := step.find(r'"known_trip_count":\{"n":"(\d+)"'):
                return body * int(fixed)  # the host counts, and runs no test
            test = self.cost(flow, step.find(r"condition=%([\w.-]+)")) + Cost(waits=1)
            return (body + test) * flow.trips(name) + test
        if step.opcode == "conditional":
            branches = re.findall(r"%([\w.-]+)", step.find(r"branch_computations=\{(.*?)\}"))
            taken = zip(branches, flow.shares(name, len(branches)))
            return sum((self.cost(flow, b) * share for b, share in taken if share), Cost(waits=1))
        if step.opcode in ("call", "async-start"):
            return self.cost(flow, step.find(r"(?:to_apply|calls)=%([\w.-]+)"))
        if step.opcode in ("fusion", "fusion-start"):
            kernel = self._computations[step.find(r"calls=%([\w.-]+)")]
        else:
            kernel = {each: around[each]._replace(opcode="parameter") for each in step.operands}
            kernel = {each: i._replace(operands=[]) for each, i in kernel.items()} | {"": step}
        return Cost(launches=1, bytes=_bytes_moved(kernel))


def _bytes_moved(kernel: _Computation) -> int:
    """What a kernel reads and writes. It reads no byte twice, and updates an array in place."""
    readers: dict[str, list[str]] = {name: [] for name in kernel}
    for name, step in kernel.items():
        for operand in set(step.operands):
            readers[operand].append(name)

    def read(name: str) -> int:
        return min(sum(read_by(reader, name) for reader in readers[name]), kernel[name].size)

    def read_by(reader: str, name: str) -> int:
        step = kernel[reader]
        if step.opcode == "bitcast" and readers[reader]:
            return read(reader)
        if step.operands[0] == name and step.opcode in _READS_A_PART:
            return step.size
        if step.operands[0] == name and step.opcode in _WRITES_A_PART and is_result(reader):
            return 0
        return kernel[name].size

    def is_result(name: str) -> bool:
        return all(
            kernel[reader].opcode in ("tuple", "bitcast") and is_result(reader)
            for reader in readers[name]
        )

    def written(name: str) -> int:
        step = kernel[name]
        if step.opcode in ("tuple", "bitcast"):
            return sum(map(written, step.operands))
        if step.opcode in _WRITES_A_PART:
            return kernel[step.operands[_WRITES_A_PART[step.opcode]]].size
        return step.size

    parameters = [name for name, step in kernel.items() if step.opcode == "parameter"]
    return sum(map(read, parameters)) + written(next(reversed(kernel)))
