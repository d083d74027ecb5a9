"""Compile arithmetic expressions to closures, and evaluate them."""

import operator
import re
import sys
from collections.abc import Callable, Iterator

Formula = Callable[[dict[str, float]], float]

OPERATORS = {
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (3, operator.pow),
}
EXAMPLES = [
    "r = 2.5",
    "3.14159 * r ^ 2",
    "2 ^ 3 ^ 2 - -(4 + 1)",
    "1 / (r - 2.5)",
    "2 * (3",
    "q + 1",
]


def tokens(text: str) -> Iterator[str]:
    """Yield numbers, names and symbols, and then empty strings for ever."""
    yield from re.findall(r"\d+\.?\d*|\w+|\S", text)
    while True:
        yield ""


class Parser:
    def __init__(self, text: str) -> None:
        self.stream = tokens(text)
        self.token = next(self.stream)

    def take(self, expected: str | None = None) -> str:
        if expected is not None and self.token != expected:
            raise SyntaxError(f"expected {expected or 'the end'}, found {self.token or 'the end'}")
        taken, self.token = self.token, next(self.stream)
        return taken

    def operand(self) -> Formula:
        token = self.take()
        if token == "(":
            inner = self.expression()
            self.take(")")
            return inner
        if token == "-":
            negated = self.expression(3)
            return lambda names: -negated(names)
        if token.isidentifier():
            return lambda names: names[token]
        value = float(token)
        return lambda names: value

    def expression(self, binding: int = 1) -> Formula:
        left = self.operand()
        while self.token in OPERATORS and OPERATORS[self.token][0] >= binding:
            level, function = OPERATORS[self.take()]
            left = combine(function, left, self.expression(min(level + 1, 3)))
        return left


def combine(function: Callable[[float, float], float], left: Formula, right: Formula) -> Formula:
    def apply(names: dict[str, float]) -> float:
        return function(left(names), right(names))

    return apply


def run(lines: list[str]) -> None:
    names: dict[str, float] = {}
    for line in lines:
        target, _, text = line.rpartition("=")
        try:
            parser = Parser(text)
            formula = parser.expression()
            parser.take("")
            names[target.strip()] = value = formula(names)
            outcome = f"{value:g}"
        except KeyError as error:
            outcome = f"unknown name {error}"
        except ZeroDivisionError:
            outcome = "undefined"
        except (SyntaxError, ValueError) as error:
            outcome = str(error)
        print(f"{line:24} -> {outcome}")


if __name__ == "__main__":
    run(sys.argv[1:] or EXAMPLES)
