"""`multiplex.separate`, in place: the data's LLRs close up, and those of UCI follow the planes."""

from dataclasses import dataclass

from megastation.kernels.cpu.vectors import I8, I64, Code, Octets, Pointer, Value, Variable
from megastation.kernels.nr.cpu.points import Users
from megastation.kernels.nr.cpu.rows import Row
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import COMBS


def uci_llrs(user: Row, planes: Pointer) -> Pointer:
    return planes + user.at.llrs + user.bits * user.plane_pitch  # type: ignore[no-any-return]


class _Comb:
    """A `uci.Comb` that is offered its elements in order."""

    def __init__(self, code: Code, word: Value) -> None:
        self._step, self._wait = word >> 16, Variable(code.index(0))
        self.left = Variable(word & 0xFFFF)

    def takes(self, is_offered: Value) -> Value:
        is_taken = is_offered & self._wait.value.equals(0) & (self.left.value > 0)
        wait = is_taken.select(self._step, self._wait.value)
        self._wait.value = is_offered.select(wait - 1, wait)
        self.left.value = is_taken.select(self.left.value - 1, self.left.value)
        return is_taken


@dataclass(frozen=True)
class Separate:
    def emit(self, code: Code, users: Users, planes: Octets) -> None:
        for _, user in users.each(code):
            with code.when(user.uci_llrs > 0):
                self._separate(code, user, planes + user.at.llrs, uci_llrs(user, planes))

    @staticmethod
    def _separate(code: Code, user: Row, planes: Pointer, uci: Pointer) -> None:
        layers, bits, pitch, counts = user.layers, user.bits, user.plane_pitch, user.uci_elements
        # Each stream's next element.
        data, acks, ones = Variable(code.index(0)), Variable(code.index(0)), Variable(counts[1])
        twos = Variable(counts[1] + counts[2])

        def keep(first: Value, count: Value) -> None:
            for plane in (planes + bit * pitch for bit in code.loop(bits)):
                ends = plane + data.value * layers, plane + first * layers
                code.call("memmove", I64, *ends, count * layers)
            data.value += count

        def take(element: Value, stream: Variable) -> None:
            for layer in code.loop(layers):
                for bit in code.loop(bits):
                    place = planes + bit * pitch + element * layers + layer
                    uci[(stream.value * layers + layer) * bits + bit] = place[0]
                    place[0] = code.constant(0, I8)
            stream.value += 1

        for symbol in code.loop(SYMBOLS):
            first, ack, one, two = (
                _Comb(code, user.uci_combs[symbol * COMBS + n]) for n in range(COMBS)
            )
            start, stop = Variable(user.data_starts[symbol]), user.data_starts[symbol + 1]
            with code.when((ack.left.value | one.left.value | two.left.value) > 0):
                for element in code.loop(stop, start.value):
                    is_first = first.takes(element > -1)
                    is_ack, is_one = ack.takes(is_first), one.takes(~is_first)
                    is_gone = is_one | (is_ack & counts[0].equals(0))
                    is_two = two.takes(~is_gone)
                    for is_own, stream in (is_ack, acks), (is_one, ones), (is_two, twos):
                        with code.when(is_own):
                            take(element, stream)
                    with code.when(is_gone | is_two):
                        keep(start.value, element - start.value)
                        start.value = element + 1
            keep(start.value, stop - start.value)
