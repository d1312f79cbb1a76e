"""Small steps that several NR stages use, and steps that depend on the control input."""

from dataclasses import dataclass

from megastation.kernels.cpu.chain import Step, inside
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.vectors import I32, I64, VOID, Code, Ints, Octets, Pointer, Rest, Value
from megastation.kernels.interface import Place

RV, NEW_DATA, DOWNLINK_RV = 0x3, 0x100, 0x30000  # in a user's word of the control input


def slot_of(control: Pointer, slots: Value) -> Value:
    """Within the tables, whatever the input says."""
    return (control.view(I32)[0] % slots.to(I32)).to(I64)


def user_word(control: Place, user: int) -> Place:
    return inside(control, 4 + 4 * user)


@dataclass(frozen=True)
class When:
    def emit(
        self, code: Code, word: Ints, mask: Value, wanted: Value, matches: Value, step: Rest
    ) -> None:
        with code.when((word[0].to(I64) & mask).equals(wanted).to(I64).equals(matches)):
            code.call(step[0], VOID, step + 1)


def when(word: Place, mask: int, wanted: int, matches: bool, steps: list[Step]) -> list[Step]:
    """Steps that run only if the masked word is, or is not, the one wanted."""
    address = load(When())
    return [(address, word, mask, wanted, int(matches), *step) for step in steps]


@dataclass(frozen=True)
class Clear:
    def emit(self, code: Code, target: Octets, size: Value) -> None:
        target.clear_bytes(size)


@dataclass(frozen=True)
class CopyRows:
    def emit(
        self,
        code: Code,
        source: Octets,
        source_pitch: Value,
        target: Octets,
        target_pitch: Value,
        rows: Value,
        size: Value,
    ) -> None:
        for row in code.loop(rows):
            (target + row * target_pitch).copy_bytes(source + row * source_pitch, size)
