"""From PTX text to each kernel's parameters, variables and basic blocks."""

import re
from itertools import count
from typing import NamedTuple

import numpy as np

TYPES = {"pred": np.dtype(bool), "f16x2": np.dtype("u4")}
TYPES |= {f"f{8 * size}": np.dtype(f"f{size}") for size in (2, 4, 8)}
TYPES |= {
    f"{letter}{8 * size}": np.dtype(f"{kind}{size}")
    for letter, kind in ("si", "uu", "bu")
    for size in (1, 2, 4, 8)
}
JUMPS = ("bra", "brx", "ret", "exit")
MEETINGS = ("bar", "barrier", "shfl", "vote")  # threads wait for each other at these

_ENTRY = re.compile(r"\.entry (\w+)\((.*?)\)[^{]*\{(.*?)\n\n\}", re.DOTALL)
_VARIABLE = re.compile(
    r"\.(shared|local|global|const)\s+\.align (\d+) \.(\w+)\s+([\w$]+)(\[\d*\])?(?: = ([^;]*))?;"
)
_PIECE = re.compile(r"\s*(?:([{}])|([\w$]+):|([^;]+);)")
_INSTRUCTION = re.compile(r"(?:@(!?[%\w]+)\s+)?([\w.:]+)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|[^,\s][^,]*")


class PtxError(RuntimeError):
    """A kernel did what a GPU forbids, or what this interpreter does not know."""


class Variable(NamedTuple):
    space: str
    alignment: int
    kind: np.dtype
    length: int | None  # None for dynamic shared memory
    values: str | None


class Instruction(NamedTuple):
    guard: str | None
    name: str
    modifiers: list[str]  # other than types
    types: list[str]
    operands: list[str]
    text: str


def literal(text, kind):
    """As a scalar of this type. Floats are written as their bits."""
    if text[:2] in ("0f", "0F", "0d", "0D"):
        bits = np.dtype("u4" if text[1] in "fF" else "u8").type(int(text[2:], 16))
        is_raw = bits.itemsize == kind.itemsize
        return bits.view(kind) if is_raw else kind.type(bits.view(f"f{bits.itemsize}"))
    value = int(text.rstrip("U"), 0)
    if kind.kind == "b":
        return np.bool_(value)
    return np.dtype(f"u{kind.itemsize}").type(value % 256**kind.itemsize).view(kind)


def variables(text):
    found = {}
    for space, alignment, kind, name, length, values in _VARIABLE.findall(text):
        length = None if length == "[]" else int(length[1:-1] or 1)
        found[name] = Variable(space, int(alignment), TYPES[kind], length, values or None)
    return found


def entries(ptx):
    """By kernel, the text of its parameters and of its body."""
    return {name: texts for name, *texts in _ENTRY.findall(ptx)}


class Kernel:
    """A block ends with a jump, or before a label or a meeting."""

    def __init__(self, parameters, body):
        self.parameters = re.findall(r"\.param \.(\w+) (?:\.\S+ (?:\d+ )?)*(\w+)", parameters)
        self.blocks, self.labels, self.targets = [[]], {}, {}
        self.registers = {}  # the type of each family, such as %r, and of each one that is local
        scopes, numbers, label = [], count(), None
        for brace, new_label, statement in _PIECE.findall(re.sub(r"//.*", "", body)):
            if brace == "{":
                scopes.append({})
            elif brace:
                scopes.pop()
            elif new_label:
                label = new_label
                self.labels[label] = self._begin_block()
            elif statement.startswith(".branchtargets"):
                self.targets[label] = re.findall(r"\$\w+", statement)
            elif statement.startswith(".reg"):
                kind, names = re.match(r"\.reg\s*\.(\w+)\s+(.*)", statement, re.DOTALL).groups()
                for name in re.findall(r"([%\w]+)(?:<\d+>)?", names):
                    if scopes:
                        scopes[-1][name] = name = f"%own{next(numbers)}_"
                    self.registers[name] = TYPES[kind]
            elif not statement.startswith("."):
                self._add(statement, {old: new for each in scopes for old, new in each.items()})
        self.register_count = sum(map(int, re.findall(r"<(\d+)>;", body))) + next(numbers)

    def _begin_block(self):
        if self.blocks[-1]:
            self.blocks.append([])
        return len(self.blocks) - 1

    def _add(self, text, renamed):
        own = (
            re.sub(r"(?<![.\w])%?\w+", lambda m: renamed.get(m[0], m[0]), text) if renamed else text
        )
        guard, opcode, operands = _INSTRUCTION.fullmatch(own).groups()
        name, *suffixes = opcode.split(".")
        modifiers = [each for each in suffixes if each not in TYPES]
        types = [each for each in suffixes if each in TYPES]
        operands = [each.strip() for each in _OPERAND.findall(operands)]
        if name in MEETINGS:
            self._begin_block()
        self.blocks[-1].append(
            Instruction(guard, name, modifiers, types, operands, " ".join(text.split()))
        )
        if name in JUMPS:
            self._begin_block()
