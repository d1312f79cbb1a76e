"""The instructions that only compute, on arrays with a value for each thread.

Approximate ones are exact here, and `.ftz` is ignored.
"""

import operator

import numpy as np

from tests.stand_ins.ptx.parsing import TYPES, PtxError

U32, BOOL = TYPES["u32"], TYPES["pred"]
ROUNDINGS = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
LOGIC = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
ORDERS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
ORDERS |= {"lo": operator.lt, "ls": operator.le, "hi": operator.gt, "hs": operator.ge}
FLOAT_MODIFIERS = {"rn", "rz", "rm", "rp", "ftz", "sat", "approx", "full"}
FLOAT = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "fma": lambda a, b, c: a * b + c,
    "mad": lambda a, b, c: a * b + c,
    "neg": operator.neg,
    "abs": np.abs,
    "min": np.fmin,
    "max": np.fmax,
    "copysign": lambda sign, size: np.copysign(size, sign),
    "rcp": np.reciprocal,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "ex2": np.exp2,
    "lg2": np.log2,
}


def _quotient(a, b):
    if not b.all():
        raise PtxError("an integer is divided by zero")
    return (a - np.fmod(a, b)) // b


def _bits(a):
    return a[:, None] >> np.arange(8 * a.itemsize, dtype=a.dtype) & 1


def _length(a):
    return (_bits(a) * np.arange(1, 8 * a.itemsize + 1)).max(axis=1)


def _mask(kind, length):
    return ~(~kind.type(0) << length.astype(kind))


def _extract(a, start, length):
    kind, width = a.dtype, 8 * a.itemsize
    start, length = (np.minimum(each & 255, width).astype(kind) for each in (start, length))
    spare = width - length
    return np.where(length, a >> start << spare >> spare, 0)


def _insert(field, a, start, length):
    start = (start & 255).astype(a.dtype)
    mask = _mask(a.dtype, length & 255) << start
    return a & ~mask | field << start & mask


def _permute(a, b, selector):
    both, result = b.astype("u8") << 32 | a, 0
    for place in range(4):
        nibble = selector >> 4 * place
        byte = (both >> 8 * (nibble & 7)).astype("u4") & 255
        result = result | np.where(nibble & 8, (byte >> 7) * 255, byte) << 8 * place
    return result


def _look_up(a, b, c, table):
    result = 0
    for row in range(8):
        chosen = (a if row & 4 else ~a) & (b if row & 2 else ~b) & (c if row & 1 else ~c)
        result = result | chosen * (table >> row & 1)
    return result


INTEGER = LOGIC | {
    "add": operator.add,
    "sub": operator.sub,
    "div": _quotient,
    "rem": lambda a, b: a - _quotient(a, b) * b,
    "neg": operator.neg,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "not": np.invert,
    "sad": lambda a, b, c: np.maximum(a, b) - np.minimum(a, b) + c,
    "prmt": _permute,
    "lop3": _look_up,
    "brev": lambda a: (_bits(a)[:, ::-1] << np.arange(8 * a.itemsize, dtype=a.dtype)).sum(axis=1),
}
COUNTING = {
    "popc": np.bitwise_count,
    "clz": lambda a: 8 * a.itemsize - _length(a),
    "bfind": lambda a: _length(np.where(a < 0, ~a, a)) - 1,
}


def rounded(exact, kind, modifiers):
    """From float64, which holds the product of two float32 exactly."""
    result = exact.astype(kind)
    for name, towards in (("rz", 0), ("rm", -np.inf), ("rp", np.inf)):
        if name in modifiers:
            past = abs(result) > abs(exact) if name == "rz" else (exact - result) * towards > 0
            result = np.where(past, np.nextafter(result, kind.type(towards)), result)
    return np.fmin(np.fmax(result, 0), 1) if "sat" in modifiers else result


def _halves(function):
    return lambda *words: function(*(np.ascontiguousarray(w).view("f2") for w in words)).view("u4")


def _compare(test, a, b):
    if a.dtype.kind != "f":
        return ORDERS[test](a, b)
    unordered = np.isnan(a) | np.isnan(b)
    if test in ("nan", "num"):
        return unordered == (test == "nan")
    return np.where(unordered, test[2:] == "u", ORDERS[test[:2]](a, b))


def _convert(to, source, modifiers):
    whole = next((ROUNDINGS[each] for each in modifiers if each in ROUNDINGS), lambda a: a)
    if to.kind == "f":
        return lambda a: rounded(whole(a.astype("f8")), to, modifiers)
    if source.kind != "f" and "sat" not in modifiers:
        return lambda a: a.astype(to)
    least, most = np.iinfo(to).min, np.iinfo(to).max
    return lambda a: np.nan_to_num(whole(a.astype(np.longdouble))).clip(least, most).astype(to)


def _multiply(kind, half):
    width = 8 * kind.itemsize
    wide = np.dtype(f"{kind.kind}{2 * kind.itemsize}" if width < 64 else object)
    if half == "lo":
        return lambda a, b, c=0: a * b + c, [kind] * 4
    if half == "wide":
        return lambda a, b, c=0: a.astype(wide) * b + c, [wide, kind, kind, wide]
    return lambda a, b, c=0: (a.astype(wide) * b.astype(wide) >> width).astype(kind) + c, [kind] * 4


def _funnel(side, mode):
    def shift(low, high, count):
        both, count = (
            high.astype("u8") << 32 | low,
            count & 31 if mode == "wrap" else count.clip(0, 32),
        )
        return both << count >> 32 if side == "l" else both >> count

    return shift


def _dot(types):
    def dot(a, b, c):
        a, b = (np.ascontiguousarray(x).view(f"{x.dtype.kind}1").astype(int) for x in (a, b))
        return (a * b).reshape(-1, 4).sum(axis=1) + c

    return dot, [TYPES["s32"], *(TYPES[each] for each in types), TYPES["s32"]]


def operation(name, modifiers, types):
    """A function, with the types of its result and its sources; or None if there is no such."""
    kind, is_pair = TYPES[types[-1]], types[-1] == "f16x2"
    match name, modifiers:
        case "mov" | "cvta", _:
            return lambda a: a, [kind] * 2
        case "selp", []:
            return lambda a, b, chosen: np.where(chosen, a, b), [kind, kind, kind, BOOL]
        case "cvt", _ if types == ["f16x2", "f32"] and modifiers == ["rn"]:
            return lambda a, b: np.stack([b, a], 1).astype("f2").view("u4")[:, 0], [U32, kind, kind]
        case "cvt", _ if len(types) == 2 and {*modifiers} <= {*FLOAT_MODIFIERS, *ROUNDINGS}:
            return _convert(TYPES[types[0]], kind, modifiers), [TYPES[types[0]], kind]
        case "setp", [test] | [test, "ftz"] if not is_pair:
            return lambda a, b: _compare(test, a, b), [BOOL, kind, kind]
        case "setp", [test, logic] if logic in LOGIC and not is_pair:
            return lambda a, b, c: LOGIC[logic](_compare(test, a, b), c), [BOOL, kind, kind, BOOL]
        case "set", [test] if is_pair:
            true = np.float16(1) if types[0] == "f16x2" else np.uint16(0xFFFF)
            return _halves(lambda a, b: _compare(test, a, b) * true), [kind] * 3
        case "set", [test]:
            to = TYPES[types[0]]
            return lambda a, b: _compare(test, a, b) * (1 if to.kind == "f" else -1), [
                to,
                kind,
                kind,
            ]
        case "testp", ["finite" | "infinite" | "notanumber" as test]:
            return {"f": np.isfinite, "i": np.isinf, "n": np.isnan}[test[0]], [BOOL, kind]
        case _ if is_pair or kind.kind == "f":
            if name not in FLOAT or not {*modifiers} <= FLOAT_MODIFIERS:
                return None
            own = TYPES["f16"] if is_pair else kind

            def function(*sources):
                return rounded(
                    FLOAT[name](*(each.astype("f8") for each in sources)), own, modifiers
                )

            return _halves(function) if is_pair else function, [kind] * 4
        case "mul" | "mad", ["lo" | "hi" | "wide" as half]:
            return _multiply(kind, half)
        case "shl" | "shr", []:
            shift = operator.lshift if name == "shl" else operator.rshift
            return lambda a, count: shift(a, count.clip(0, 64).astype(kind)), [kind, kind, U32]
        case "shf", [side, mode]:
            return _funnel(side, mode), [kind] * 4
        case "bfe", []:
            return _extract, [kind, kind, U32, U32]
        case "bfi", []:
            return _insert, [kind, kind, kind, U32, U32]
        case "dp4a", []:
            return _dot(types)
        case _, [] if name in COUNTING:
            return COUNTING[name], [U32, kind]
        case _, [] if name in INTEGER:
            return INTEGER[name], [kind] * 5
    return None
