"""The vector DSL against NumPy, and the manual's worked example."""

import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from megastation.kernels.cpu.native import call
from megastation.kernels.cpu.vectors import F32, I8, I32, Code, Floats, Ints, Value, Variable, join

LANES = 8
# By name: the DSL's expression, and NumPy's.
ON_FLOATS = {
    "arithmetic": (lambda a, b: (a + b) * (2 - a) / b, None),
    "signs": (lambda a, b: abs(-a) - b, None),
    "product": (lambda a, b: a.plus_product(b, 3), lambda a, b: a + 3 * b),
    "select": (lambda a, b: (a < b).select(a, 7), lambda a, b: np.where(a < b, a, 7)),
    "number": (lambda a, b: (a < b).select(7, a), lambda a, b: np.where(a < b, 7, a)),
    "clip": (lambda a, b: a.max(b).clip(-1, 1), lambda a, b: np.maximum(a, b).clip(-1, 1)),
    "root": (lambda a, b: abs(a).intrinsic("sqrt"), lambda a, b: np.sqrt(abs(a))),
    "round": (lambda a, b: a.scaled_to_integer(9).to(F32), lambda a, b: np.rint(9 * a)),
    "shuffle": (lambda a, b: a.shuffle(range(1, 16, 2), b), lambda a, b: np.r_[a, b][1::2]),
    "join": (lambda a, b: join([a, b]).shuffle(range(4, 12)), lambda a, b: np.r_[a, b][4:12]),
    "spread": (lambda a, b: a.lane(3).spread(LANES) * b, lambda a, b: a[3] * b),
}
ON_INTEGERS = {
    "bits": (lambda a, b: (a & b | 5) ^ ~a, None),
    "shifts": (lambda a, b: (a << 3) + (b >> 2), None),
    "division": (lambda a, b: abs(a) // 7 + abs(b) % 5, None),
    "narrow": (lambda a, b: a.to(I8).to(I32), lambda a, b: a.astype(np.int8)),
    "truths": (lambda a, b: (a > b).bits().truths(LANES).to(I32), lambda a, b: a > b),
}


@dataclass(frozen=True)
class OnFloats:
    name: str

    def emit(self, code: Code, a: Floats, b: Floats, out: Floats) -> None:
        out.store(ON_FLOATS[self.name][0](a.load(LANES), b.load(LANES)))


@dataclass(frozen=True)
class OnIntegers:
    name: str

    def emit(self, code: Code, a: Ints, b: Ints, out: Ints) -> None:
        out.store(ON_INTEGERS[self.name][0](a.load(LANES), b.load(LANES)))


@pytest.mark.parametrize("name", ON_FLOATS | ON_INTEGERS)
def test_an_expression_is_numpys(name):
    kernel, dtype, size = (
        (OnFloats, np.float32, 1) if name in ON_FLOATS else (OnIntegers, "i4", 999)
    )
    ours, theirs = (ON_FLOATS | ON_INTEGERS)[name]
    a, b, out = (size * np.random.default_rng(0).standard_normal((3, LANES))).astype(dtype)
    call(kernel(name), a, b, out)
    assert np.allclose(out, (theirs or ours)(a, b), rtol=1e-5)


@dataclass(frozen=True)
class Collatz:
    def emit(self, code: Code, steps: Ints, first: Value, stop: Value) -> None:
        for start in code.loop(stop, first):
            n, count = Variable(start), Variable(code.constant(0, I32))
            for _ in code.until(lambda n=n: n.value.equals(1)):
                with code.when((n.value & 1) > 0):
                    n.value, count.value = n.value * 3 + 1, count.value + 1
                n.value, count.value = n.value >> 1, count.value + 1
            steps[start] = count.value


def test_loops_branches_and_variables():
    steps = np.full(10, -1, np.int32)
    call(Collatz(), steps, 3, 3)
    assert (steps == -1).all()
    call(Collatz(), steps, 1, 9)
    assert steps.tolist() == [-1, 0, 1, 7, 2, 5, 8, 16, 3, -1]


@dataclass(frozen=True)
class Tiles:
    count: int

    def emit(self, code: Code, out: Ints) -> None:
        for first, size in code.tiles(self.count, 4, 6):
            (out + first).store((out + first).load(size) + 1)


@pytest.mark.parametrize("count", [1, 5, 8, 13])
def test_tiles_cover_a_range_once(count):
    out = np.zeros(16, np.int32)
    call(Tiles(count), out)
    assert out.tolist() == [1] * count + [0] * (16 - count)


@dataclass(frozen=True)
class Mistake:
    def emit(self, code: Code, count: Value) -> None:
        if count > 0:
            code.local(F32)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="only at run time"):
        call(Mistake(), 1)
    with pytest.raises(ValueError, match="a is float64"):
        call(OnFloats("signs"), *np.zeros((3, LANES)))
    with pytest.raises(ValueError, match="contiguous"):
        call(Tiles(1), np.zeros(4, np.int32)[::2])


def test_the_manuals_kernel_agrees_with_its_reference(capsys):
    docs = Path(__file__).parents[3] / "docs"
    runpy.run_path(str(example := docs / "examples" / "kernel.py"), run_name="example")
    assert capsys.readouterr().out == "agrees with the reference: True\n"
    assert example.read_text() in (docs / "contributing.md").read_text()
