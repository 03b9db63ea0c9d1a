"""Counts in a program that XLA has optimised for a GPU. Its own cost analysis needs a device."""

import math
import re
from collections import Counter
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: str
    attributes: str

    def called(self, role: str) -> str:
        return re.search(rf"{role}=%([\w.-]+)", self.attributes)[1]


def _bytes(shape: str) -> int:
    return sum(
        math.prod(map(int, filter(None, lengths.split(",")))) * (1 if kind == "pred" else int(kind[1:]) // 8)
        for kind, lengths in re.findall(r"(\w+)\[([\d,]*)\]", shape)
    )


class Program:
    def __init__(self, text: str) -> None:
        self._computations = {
            name: [
                Instruction(*each) for each in re.findall(r"%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)", body)
            ]
            for name, body in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
        }
        self._shapes = {each.name: each.shape for own in self._computations.values() for each in own}
        self._entry = re.search(r"^ENTRY %(\S+)", text, re.M)[1]

    def whole(self) -> Counter:
        """Launches, bytes and waits for the host, with one pass through each loop of unknown length."""
        return self._count(self._entry, True)

    def iteration(self, branch: bool) -> Counter:
        """The same for one pass through the first loop, taking that `branch` of each conditional."""
        return self._loop(
            next(each for each in self._computations[self._entry] if each.operation == "while"), branch
        )

    def _loop(self, loop: Instruction, branch: bool) -> Counter:
        body = self._count(loop.called("body"), branch)
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.attributes):
            return Counter({name: count * int(known[1]) for name, count in body.items()})
        return body + self._count(loop.called("condition"), branch) + Counter(waits=1)

    def _count(self, computation: str, branch: bool) -> Counter:
        total: Counter = Counter()
        for each in self._computations[computation]:
            if each.operation == "while":
                total += self._loop(each, branch)
            elif each.operation == "conditional":
                total += self._count(each.called(f"{branch}_computation".lower()), branch) + Counter(waits=1)
            elif each.operation not in _FREE:
                total.update(launches=1, bytes=self._moved(each))
        return total

    def _moved(self, instruction: Instruction) -> int:
        """Read and written, with no credit for the cache."""
        fused = self._computations[instruction.called("calls")] if instruction.operation == "fusion" else []
        operations, written = {each.operation for each in fused}, _bytes(instruction.shape)
        read = [_bytes(self._shapes[each]) for each in re.findall(r"%([\w.-]+)", instruction.operands)]
        if "scatter" in operations:  # it works in place
            read.remove(written)
            written = max(read)
        elif operations & {"gather", "dynamic-slice"}:  # it reads about what it writes
            read = [min(each, 2 * written) for each in read]
        return written + sum(read)
