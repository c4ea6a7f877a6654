"""What one step of a sweep launches, read from the text of its compiled program."""

import math
import re
from typing import NamedTuple

# These only name or regroup buffers, or wait for what another instruction has started.
_FREE = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|add-dependency|.*-done"
)
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*?[\])}] ([a-z][\w-]*)\(")
_COST = re.compile(r'"exec_time_us":([\d.e+-]+)|"estimated_cycles":"(\d+)"')
_COLLECTIVE = re.compile(r"(all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(-start)?")


class Work(NamedTuple):
    kernels: float = 0
    cost: float = 0
    waits: float = 0  # Conditions that the host must read.
    unmodelled: float = 0  # Kernels that have no cost in the compiler's model, such as a library's.

    def plus(self, other: "Work", times: float = 1) -> "Work":
        return Work(*(own + times * more for own, more in zip(self, other, strict=True)))


class Module:
    def __init__(self, text: str) -> None:
        found = re.findall(r"^(ENTRY )?%([\w.\-]+) \(.*\{\n((?:  .*\n)+)\}", text, re.MULTILINE)
        self.text, self.entry = text, next(name for entry, name, _ in found if entry)
        self.instructions = {
            name: [(match[1], line) for line in body.splitlines() if (match := _INSTRUCTION.match(line))]
            for _, name, body in found
        }

    def loops(self, computation: str) -> list[str]:
        """Their lines, the largest first."""
        lines = [line for kind, line in self.instructions[computation] if kind == "while"]
        return sorted(lines, key=lambda line: -self.work(body_of(line)).kernels)

    def trips(self, loop: str) -> int | None:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop):
            return int(known[1])
        # A TPU's loops have no such note. A counted one only compares its counter with a constant.
        condition = self.instructions[_named("condition", loop)[0]]
        limits = [
            found for _, line in condition for found in re.findall(r"s32\[\]\S* constant\((\d+)\)", line)
        ]
        working = [kind for kind, _ in condition if not _FREE.fullmatch(kind)]
        return int(limits[0]) if working == ["compare"] and len(limits) == 1 else None

    def work(self, computation: str) -> Work:
        """A loop of unknown length counts once, and a conditional as its cheapest branch."""
        total = Work()
        for kind, line in self.instructions[computation]:
            if kind == "while":
                trips = self.trips(line)
                total = total.plus(self.work(body_of(line)), trips or 1)
                if trips is None:
                    total = total.plus(self.work(_named("condition", line)[0])).plus(Work(waits=1))
            elif kind == "conditional":
                names = _named(r"(?:branch_computations|true_computation|false_computation)", line)
                total = total.plus(min(map(self.work, names))).plus(Work(waits=1))
            elif kind == "call":
                total = total.plus(self.work(_named("to_apply", line)[0]))
            elif not _FREE.fullmatch(kind):
                cost = _COST.search(line)  # A line may have the figures of several models.
                total = total.plus(Work(1, float(cost[1] or cost[2])) if cost else Work(1, unmodelled=1))
        return total

    def collectives(self, computation: str) -> list[tuple[str, int]]:
        """Each one's kind, and the numbers that it delivers."""
        found = []
        for kind, line in self.instructions[computation]:
            if match := _COLLECTIVE.fullmatch(kind):
                shapes = re.findall(r"\w\[([\d,]*)\]", line.partition(f" {kind}(")[0])
                sizes = [math.prod(int(size) for size in shape.split(",") if size) for shape in shapes]
                found.append((match[1], max(sizes)))
            for name in _named("(?:calls|body|to_apply)", line):
                found += self.collectives(name)
        return found

    @property
    def calls_the_host(self) -> bool:
        return bool(re.search(r'callback"|is_host_transfer=true| (in|out)feed\(', self.text))


def _named(attribute: str, line: str) -> list[str]:
    lists = re.findall(rf"\b{attribute}=(\{{[^}}]*\}}|%[\w.\-]+)", line)
    return [name for text in lists for name in re.findall(r"%([\w.\-]+)", text)]


def body_of(loop: str) -> str:
    return _named("body", loop)[0]
