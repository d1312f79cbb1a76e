"""One translation unit: generated constants, then the source files that use them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

_OWN_INCLUDE = re.compile(r'#include "(\w+\.cuh)"')
_KERNEL = re.compile(r'extern "C" __global__ void __launch_bounds__\(.*\)\s+(\w+)\(')


@dataclass(frozen=True)
class Module:
    source: str  # includes nothing but cuda_fp16.h

    @property
    def kernels(self) -> tuple[str, ...]:
        return tuple(_KERNEL.findall(self.source))


@cache
def _text(name: str, package: str) -> str:
    paths = [files(each) / "src" / name for each in (package, __package__)]
    return next(path for path in paths if path.is_file()).read_text()


def assemble(
    definitions: Iterable[str],
    names: Iterable[str],
    ending: Iterable[str],
    package: str = __package__,
) -> Module:
    """Headers are pasted in once each, under their own names and line numbers.

    Files are looked for in the `src` folder of `package`, and then in this one's.
    """
    seen: set[str] = set()

    def paste(name: str) -> Iterator[str]:
        if name in seen:
            return
        seen.add(name)
        yield f'#line 1 "{name}"'
        for number, line in enumerate(_text(name, package).splitlines(), 1):
            if header := _OWN_INCLUDE.fullmatch(line):
                yield from paste(header[1])
                yield f'#line {number + 1} "{name}"'
            else:
                yield "" if line == "#pragma once" else line

    lines = [*definitions, *(line for name in names for line in paste(name))]
    return Module("\n".join([*lines, '#line 1 "ending"', *ending, ""]))


def constants(values: Mapping[str, bool | int | float], prefix: str = "") -> list[str]:
    def declare(name: str, value: bool | int | float) -> str:
        if isinstance(value, bool):
            return f"bool {name} = {str(value).lower()}"
        return (
            f"float {name} = {value:.9e}f" if isinstance(value, float) else f"int {name} = {value}"
        )

    return [f"{prefix}constexpr {declare(*item)};" for item in values.items()]


def structure(name: str, values: Mapping[str, bool | int | float], *members: str) -> str:
    return "\n".join([f"struct {name} {{", *constants(values, "  static "), *members, "};"])


def pointer_list(name: str, pointee: str, count: int) -> list[str]:
    """NAME_PARAMETERS and NAME_ARGUMENTS, for a kernel that takes `count` like sources."""
    names = [f"{name.lower()}{i}" for i in range(count)]
    parameters = ", ".join(f"const {pointee}* __restrict__ {each}" for each in names)
    return [
        f"#define {name}_PARAMETERS {parameters}",
        f"#define {name}_ARGUMENTS {', '.join(names)}",
    ]
