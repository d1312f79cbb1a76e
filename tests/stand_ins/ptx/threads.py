"""The threads of some CTAs, which run together as far as their paths agree."""

import operator
import re

import numpy as np

from tests.stand_ins.ptx.arithmetic import BOOL, LOGIC, U32, operation
from tests.stand_ins.ptx.memory import POISON
from tests.stand_ins.ptx.parsing import JUMPS, MEETINGS, TYPES, PtxError, literal

WARP, SECTOR, ENDED = 32, 32, 2**30
SPACES = {"global", "shared", "local", "const"}
NO_EFFECT = ("membar", "fence", "nanosleep", "prefetch")
ATOMIC = LOGIC | {
    "add": operator.add,
    "min": np.minimum,
    "max": np.maximum,
    "exch": lambda old, new: new,
    "cas": lambda old, expected, new: np.where(old == expected, new, old),
    "inc": lambda old, most: np.where(old >= most, 0, old + 1),
}


class Threads:
    """`symbols` has the value of each parameter and the address of each variable."""

    def __init__(self, kernel, memory, symbols, grid, block, ctas):
        self._kernel, self._memory, self._symbols = kernel, memory, symbols
        self._size = int(np.prod(block))
        self._all = np.arange(len(ctas) * self._size)
        self._cta, thread = np.divmod(self._all, self._size)
        self._lane, self._warp = thread % WARP, self._all - thread % WARP  # its first thread
        special = {"%laneid": self._lane, "%warpid": thread // WARP, "WARP_SZ": WARP}
        for name, index, sizes in (("tid", thread, block), ("ctaid", ctas[self._cta], grid)):
            places = np.unravel_index(index, sizes, order="F")
            for axis, place, size in zip("xyz", places, sizes, strict=True):
                special |= {f"%{name}.{axis}": place, f"%n{name}.{axis}": size}
        self._registers = {name: np.full(len(self._all), v, U32) for name, v in special.items()}
        self._next = np.zeros(len(self._all), int)  # each thread's block
        self.stored_sectors = self.stored_bytes = 0  # in global memory, warp by warp

    def run(self):
        """The earliest block goes first, so that paths which have parted meet again."""
        while len(waiting := np.unique(self._next[self._next != ENDED])):
            for number in waiting:
                block, here = self._kernel.blocks[number], self._next == number
                self._choose(here)
                if block and block[0].name in MEETINGS:
                    self._choose(here := self._met(block[0], here))
                if here.any():
                    break
            else:
                raise PtxError(f"threads wait for ever at `{block[0].text}`")
            self._next[here] = number + 1 if number + 1 < len(self._kernel.blocks) else ENDED
            for instruction in block:
                try:
                    self._guarded(instruction, here)
                except PtxError as error:
                    raise PtxError(f"`{instruction.text}`: {error}") from None

    def _choose(self, mask):
        self._ids = np.flatnonzero(mask)
        self._active = slice(None) if len(self._ids) == len(mask) else self._ids

    def _guarded(self, instruction, here):
        if not instruction.guard:
            self._execute(instruction)
            return
        taken = np.zeros_like(here)
        taken[self._active] = self._get(instruction.guard, BOOL)
        if taken.any():
            self._choose(taken)
            self._execute(instruction)
            self._choose(here)

    def _in_warp(self, flags):
        """For each thread, its warp's flags as bits."""
        return np.bincount(self._warp, flags * 2.0**self._lane).astype(int)[self._warp]

    def _met(self, instruction, here):
        """Those for whom all the others have come, or have ended."""
        elsewhere = ~here & (self._next != ENDED)
        if instruction.name.startswith("bar") and "warp" not in instruction.modifiers:
            return here & ~elsewhere.reshape(-1, self._size).any(axis=1)[self._cta]
        met = np.zeros_like(here)
        members = self._get(instruction.operands[-1], U32)
        met[self._active] = self._in_warp(elsewhere)[self._active] & members == 0
        return met

    def _register(self, name):
        if name not in self._registers:
            types = self._kernel.registers
            kind = types.get(name, types.get(name.rstrip("0123456789")))
            if kind is None:
                raise PtxError(f"the interpreter does not know {name}")
            raw = kind if kind == BOOL else np.dtype(f"u{kind.itemsize}")
            self._registers[name] = np.full(len(self._all), literal(f"0x{f'{POISON:x}' * 8}", raw))
        return self._registers[name]

    def _get(self, operand, kind):
        if operand[0] == "!":
            return ~self._get(operand[1:], kind)
        if operand[0] == "{":
            parts = _members(operand)
            half = np.dtype(f"u{kind.itemsize // len(parts)}")
            return np.stack([self._get(part, half) for part in parts], 1).view(kind)[:, 0]
        if operand[0] in "-0123456789":
            return np.full(len(self._ids), literal(operand, kind))
        if operand in self._symbols:
            return np.full(len(self._ids), self._symbols[operand], kind)
        values = self._register(operand)[self._active]
        return values.view(kind) if values.itemsize == kind.itemsize else values.astype(kind)

    def _put(self, operand, values):
        if operand[0] == "{":
            parts = _members(operand)
            halves = np.ascontiguousarray(values)[:, None].view(f"u{values.itemsize // len(parts)}")
            for part, half in zip(parts, halves.T, strict=True):
                self._put(part, half)
        elif operand != "_":
            is_float = values.dtype.kind == "f"
            self._register(operand)[self._active] = (
                values.view(f"u{values.itemsize}") if is_float else values
            )

    def _execute(self, instruction):
        _, name, modifiers, types, operands, _ = instruction
        if name in JUMPS:
            self._jump(name, operands)
        elif name in ("ld", "ldu", "st"):
            self._move(name == "st", modifiers, TYPES[types[0]], operands)
        elif name in ("atom", "red"):
            self._atomic(modifiers, TYPES[types[0]], *["_"] * (name == "red"), *operands)
        elif name in MEETINGS:
            self._meet(name, modifiers, operands)
        elif name == "activemask":
            self._put(operands[0], self._in_warp(np.isin(self._all, self._ids))[self._active])
        elif types and (found := operation(name, modifiers, types)):
            function, (result, *kinds) = found
            values = function(*map(self._get, operands[1:], kinds))
            self._put(operands[0], values.astype(result, copy=False))
        elif name not in NO_EFFECT:
            raise PtxError("the interpreter does not know this instruction")

    def _jump(self, name, operands):
        labels = self._kernel.labels
        if name == "brx":
            targets = np.array([labels[each] for each in self._kernel.targets[operands[1]]])
            self._next[self._active] = targets[self._get(operands[0], U32)]
        else:
            self._next[self._active] = labels[operands[0]] if name == "bra" else ENDED

    def _places(self, operand, modifiers, kind, width):
        base, _, offset = operand[1:-1].partition("+")
        addresses = self._get(base.strip(), TYPES["s64"]) + int(offset or "0", 0)
        if base[0] == "%" and self._register(base.strip()).itemsize == 4:
            addresses &= 2**32 - 1
        space = next(iter(SPACES.intersection(modifiers)), None)
        owners = {"shared": self._cta[self._active], "local": self._ids}
        return addresses, self._memory.places(addresses, space, kind, width, owners)

    def _move(self, stores, modifiers, kind, operands):
        place, registers = operands[not stores], _members(operands[stores])
        if "param" in modifiers:
            raw = self._symbols[place[1:-1]].view(kind)
            self._put(registers[0], np.full(len(self._ids), raw))
            return
        addresses, places = self._places(place, modifiers, kind, len(registers))
        values = np.empty((len(registers), len(self._ids)), kind)
        if stores:
            values[:] = [self._get(register, kind) for register in registers]
        for which, array, owner, index in places:
            for step, row in enumerate(values):
                if stores:
                    array[owner, index + step] = row[which]
                else:
                    row[which] = array[owner, index + step]
        for register, row in zip(registers, values, strict=True) if not stores else ():
            self._put(register, row)
        if stores and "global" in modifiers:
            touched = addresses // SECTOR * len(self._all) + self._warp[self._active]
            self.stored_sectors += len(np.unique(touched))
            self.stored_bytes += values.nbytes

    def _atomic(self, modifiers, kind, result, place, *sources):
        function = next((ATOMIC[each] for each in modifiers if each in ATOMIC), None)
        if function is None:
            raise PtxError("the interpreter does not know this instruction")
        sources, old = [self._get(each, kind) for each in sources], np.empty(len(self._ids), kind)
        for which, array, owner, index in self._places(place, modifiers, kind, 1)[1]:
            threads, owner = np.arange(len(old))[which], np.broadcast_to(owner, index.shape)
            left = np.arange(len(threads))
            while len(left):  # one thread for each place at a time
                firsts = np.unique(owner[left] << 32 | index[left], return_index=True)[1]
                now, left = left[firsts], np.delete(left, firsts)
                at, own = (owner[now], index[now]), threads[now]
                old[own] = array[at]
                array[at] = function(old[own], *(each[own] for each in sources))
        self._put(result, old)

    def _meet(self, name, modifiers, operands):
        def of_all(operand, kind):
            values = np.zeros(len(self._all), kind)
            values[self._active] = self._get(operand, kind)
            return values

        here = of_all("1", BOOL)
        if name == "shfl":
            self._shuffle(modifiers[-1], of_all(operands[1], U32), here, operands)
        elif name == "vote":
            members = self._get(operands[-1], U32) & self._in_warp(here)[self._active]
            ayes = self._in_warp(of_all(operands[1], BOOL))[self._active] & members
            answers = {"ballot": ayes, "any": ayes != 0, "all": ayes == members}
            self._put(operands[0], (answers | {"uni": ayes % members == 0})[modifiers[-1]])
        elif "red" in modifiers:
            ayes, voters = (
                each.reshape(-1, self._size).sum(axis=1)[self._cta[self._active]]
                for each in (of_all(operands[-1], BOOL), here)
            )
            answers = {"popc": ayes, "or": ayes > 0, "and": ayes == voters}
            self._put(operands[0], next(answers[each] for each in modifiers if each in answers))
        elif "sync" not in modifiers or len(operands) > 1:
            raise PtxError("the interpreter knows only barriers of a whole CTA or a warp")

    def _shuffle(self, mode, values, here, operands):
        """A lane that takes no part gives poison."""
        lane, s32 = self._lane[self._active], TYPES["s32"]
        step, limits = self._get(operands[2], s32) & 31, self._get(operands[3], s32)
        segment = limits >> 8 & 31
        limit = lane & segment | limits & 31 & ~segment
        sources = {"up": lane - step, "down": lane + step, "bfly": lane ^ step}
        source = sources.get(mode, lane & segment | step & ~segment)
        is_valid = source >= limit if mode == "up" else source <= limit
        source = np.where(is_valid, source, lane)
        takes_part = self._in_warp(here)[self._active] >> source & 1
        theirs = values[np.minimum(self._warp[self._active] + source, len(values) - 1)]
        result, *flag = operands[0].split("|")
        self._put(result, np.where(takes_part, theirs, ~U32.type(0)))
        for each in flag:
            self._put(each, is_valid)


def _members(operand):
    return re.findall(r"[^{},\s]+", operand)
