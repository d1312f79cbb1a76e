"""From typed Python functions to a module of LLVM's IR.

Numba could compile them too, but it needs 15 s more for the scheduler's, which a first run cannot
spare. They need only a small part of Python: numbers, records, tables, branches, loops and calls.
"""

import ast
import inspect
from collections.abc import Callable
from textwrap import dedent
from typing import Any, get_type_hints

from llvmlite import ir

from megastation.native.expressions import IN_MEMORY, Expressions, Typed, llvm_type


def to_llvm(entry: Callable[..., Any], name: str) -> str:
    """A module that has `entry` under this name, and all that it calls."""
    module, declared = ir.Module(name), dict[Callable[..., Any], Any]()

    def declare(function: Callable[..., Any]) -> Any:
        if function not in declared:
            *arguments, result = map(llvm_type, get_type_hints(function).values())
            title = name if function is entry else f"{function.__module__}.{function.__name__}"
            made = declared[function] = ir.Function(
                module, ir.FunctionType(result, arguments), title
            )
            made.attributes.add("nounwind")
            if get_type_hints(function)["return"] is bool:
                made.return_value.attributes.add("zeroext")
            Body(function, made, declare).write()
        return declared[function]

    declare(entry)
    return str(module)


class Body:
    """Compiles one function's statements. A variable keeps the type of its first value."""

    def __init__(self, function: Any, made: Any, declare: Callable[[Any], Any]) -> None:
        self._function, self._made = function, made
        self._ir = ir.IRBuilder(made.append_basic_block())
        self._code = Expressions(self._ir, function.__globals__, declare)
        *self._parameters, (_, self._result) = get_type_hints(function).items()
        self._loops: list[tuple[Any, Any]] = []  # where `continue` and `break` go

    def write(self) -> None:
        [definition] = ast.parse(dedent(inspect.getsource(self._function))).body
        assert isinstance(definition, ast.FunctionDef)
        for (name, kind), argument in zip(self._parameters, self._made.args, strict=True):
            self._assign(ast.Name(name), Typed(argument, kind))
        self._block(definition.body[ast.get_docstring(definition) is not None :])
        if self._result is type(None):
            self._ir.ret_void()
        else:  # mypy sees to it that every path returns
            self._ir.unreachable()

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except (TypeError, KeyError) as error:
                code = self._function.__code__
                where = code.co_filename, code.co_firstlineno + statement.lineno - 1, 0, None
                raise SyntaxError(f"in {code.co_name}: {error}", where) from error

    def _statement(self, node: ast.stmt) -> None:
        code, builder = self._code, self._ir
        match node:
            case ast.Expr(value):
                code.value(value)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, result in zip(targets, [*map(code.value, values)], strict=True):
                    self._assign(target, result)
            case ast.Assign(targets, value):
                result = code.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(target, operator, value):
                place = code.place(target)
                code.store(place, code.combine(operator, code.load(place), code.value(value)))
            case ast.If(test, body, otherwise):
                with builder.if_else(code.test(test)) as blocks:
                    for block, statements in zip(blocks, (body, otherwise), strict=True):
                        with block:
                            self._block(statements)
            case ast.While(test, body, []):
                self._loop(lambda: code.test(test), lambda: self._block(body))
            case ast.For(target, ast.Call(ast.Name("range"), arguments), body, []):
                self._count(target, arguments, body)
            case ast.Continue() | ast.Break():
                builder.branch(self._loops[-1][isinstance(node, ast.Break)])
            case ast.Return(None):
                builder.ret_void()
            case ast.Return(ast.expr() as value):
                builder.ret(code.cast(code.value(value), self._result))
            case _:
                raise TypeError(f"`{ast.unparse(node).splitlines()[0]}` cannot be compiled")
        if builder.block.is_terminated:
            builder.position_at_end(builder.append_basic_block())

    def _assign(self, target: ast.expr, value: Typed) -> None:
        if isinstance(target, ast.Name) and target.id not in self._code.variables:
            self._code.variables[target.id] = self._variable(value.kind)
        self._code.store(self._code.place(target), value)

    def _variable(self, kind: Any) -> Typed:
        with self._ir.goto_entry_block():  # where LLVM turns it into a register
            return Typed(self._ir.alloca(IN_MEMORY.get(kind) or llvm_type(kind)), kind)

    def _loop(self, test: Callable[[], Any], body: Callable[[], None]) -> None:
        head, inside, after = (self._ir.append_basic_block() for _ in range(3))
        self._ir.branch(head)
        self._ir.position_at_end(head)
        self._ir.cbranch(test(), inside, after)
        self._ir.position_at_end(inside)
        self._loops.append((head, after))
        body()
        self._loops.pop()
        self._ir.branch(head)
        self._ir.position_at_end(after)

    def _count(self, target: ast.expr, arguments: list[ast.expr], body: list[ast.stmt]) -> None:
        code, counter = self._code, self._variable(int)
        start, stop = [code.constant(0), *map(code.value, arguments[:2])][-2:]
        step = ast.literal_eval(arguments[2]) if arguments[2:] else 1
        code.store(counter, start)

        def turn() -> None:
            self._assign(target, code.load(counter))
            code.store(counter, code.combine(ast.Add(), code.load(counter), code.constant(step)))
            self._block(body)

        self._loop(lambda: code.compare("<" if step > 0 else ">", code.load(counter), stop), turn)
