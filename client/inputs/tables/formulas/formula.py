"""Splitting a formula into terms.

formulaic works out what the operators make of the factors. It sees only a stand-in for each factor, and so evaluates
none, and has no say in what a name may be.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from orthofit.client.inputs.tables.names import LenientFinder, NameFinder, quoted
from orthofit.common.errors import InputError

from .expression import NUMBER, QUOTED, WORD, Expression

MAX_FORMULA_LENGTH = 100_000
MAX_EXPANSION = 50_000

_TOKEN = re.compile(rf"{QUOTED}|%in%|{WORD}|\*\*|\S")
_ADVICE = "Arithmetic and comparisons go inside I(), and unusual names inside `back quotes`"

Piece = tuple[Literal["name", "number", "expression", "operator"], str]


def mentioned_names(formula: str) -> list[str]:
    """The words of a formula that may be columns. This is a guess, made before the table's header is known."""
    words = re.findall(rf"{QUOTED}|(?>{WORD})(?!\()", formula[:MAX_FORMULA_LENGTH])
    # A short number is far more often an intercept, a power or a degree.
    return [word.strip("`'\"") for word in words if word != "." and not (NUMBER.fullmatch(word) and len(word) < 3)]


def split_sides(formula: str) -> tuple[str, str]:
    """Return the left side, which may be empty, and the right side.

    Each ^ becomes **. R users write x^2 for a power, which Python would read as an exclusive or.
    """
    if len(formula) > MAX_FORMULA_LENGTH:
        raise InputError(f"the formula is longer than {MAX_FORMULA_LENGTH:,} characters")
    formula = re.sub(rf"{QUOTED}|\^", lambda found: "**" if found[0] == "^" else found[0], formula)
    left, right, depth = "", formula, 0
    for found in re.finditer(rf"{QUOTED}|[~(){{}}]", formula):
        depth += (found[0] in "({") - (found[0] in ")}")
        if found[0] == "~" and depth == 0:
            left, right = formula[: found.start()], formula[found.end() :]
            break
    if not right.strip():
        raise InputError('the formula has no right side. For an intercept alone, write "y ~ 1"')
    return left.strip(), right.strip()


def parse_target(left: str, names: NameFinder) -> Expression:
    """Compile the left side, which must be a single column or expression.

    "y - x" is refused, because in a formula it would mean the term y without the term x, and not their difference.
    """
    if names.matches(left):
        return Expression(left, names, lookup=True)
    terms, _ = parse_terms(left, names, [])
    is_one = len(list(_pieces(left))) == 1 and len(terms) == 1
    if not is_one or terms[0][0].width is not None or terms[0][0].offset or terms[0][0].strata:
        raise InputError(f"the formula's left side must be one target. For arithmetic, write I({left})")
    return terms[0][0]


def _pieces(side: str) -> Iterator[Piece]:
    """Cut a side into its factors and what stands between them. A power's exponent counts as part of its operator."""
    tokens, previous = _TOKEN.finditer(side), ""
    for token in tokens:
        text, is_word = token[0], re.fullmatch(WORD, token[0]) and token[0] != "."
        if text == "{" or (is_word and side.startswith("(", token.end())):
            depth, end = int(text == "{"), None
            for inner in tokens:
                if not (depth := depth + (inner[0] in ("(", "{")) - (inner[0] in (")", "}"))):
                    end = inner.end()
                    break
            if end is None:
                raise InputError(
                    f"cannot parse the formula at {quoted(side[token.start() :])}: a bracket is not closed"
                )
            yield "expression", side[token.end() : end - 1] if text == "{" else side[token.start() : end]
        elif text[0] == "`" and len(text) > 1:
            yield "name", text[1:-1]
        elif is_word and previous != "**":
            yield "number" if NUMBER.fullmatch(text) else "name", text
        else:
            yield "operator", text
        previous = text


def bare_names(side: str) -> list[str]:
    """The names that stand outside any function, in order."""
    return [text for kind, text in _pieces(side) if kind == "name"]


def constants_named_like_columns(side: str, names: NameFinder) -> list[str]:
    """A bare 0 or 1 is always about the intercept. These are the ones that a reader might take for columns."""
    return [text for kind, text in _pieces(side) if kind == "number" and text in ("0", "1") and names.matches(text)]


class _Factors:
    """A stand-in for each different factor. A column is the same factor however it is spelt or quoted."""

    def __init__(self, names: NameFinder) -> None:
        self._names = names
        self._stand_ins: dict[tuple[bool, str], str] = {}
        self.by_stand_in: dict[str, Expression] = {}

    def spelling(self, stand_in: str) -> str:
        return self.by_stand_in[stand_in].text if stand_in in self.by_stand_in else stand_in

    def stand_in(self, kind: str, text: str) -> str:
        if (
            kind == "number"
            and text not in ("0", "1")
            and (self._names.matches(text) or isinstance(self._names, LenientFinder))
        ):
            kind = "name"
        if kind in ("number", "operator"):
            return text
        factor = Expression(text, self._names, lookup=kind == "name")
        if kind == "expression":
            factor.text = factor.tidied()
        is_column = factor.lookup or (factor.column is not None and factor.text.startswith("Q("))
        stand_in = self._stand_ins.setdefault(
            (is_column, factor.columns[0] if is_column else factor.text), f"f_{len(self._stand_ins)}_"
        )
        self.by_stand_in.setdefault(stand_in, factor)
        return f" {stand_in} "


def parse_terms(side: str, names: NameFinder, others: Sequence[str]) -> tuple[list[list[Expression]], bool]:
    """Return the terms, and whether there is an intercept. `others` are the columns that "." stands for."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    factors, pieces = _Factors(names), list(_pieces(side))
    text = "target ~ " + " ".join(factors.stand_in(*piece) for piece in pieces)
    dot = [factors.stand_in("name", name).strip() for name in others] if ("operator", ".") in pieces else []
    context = {"__formulaic_variables_available__": dot}
    parser = DefaultFormulaParser(feature_flags={"twosided"})
    try:
        _count_terms(parser.get_ast(text, context=dict(context)), len(dot))
        parsed: Any = Formula(text, _parser=parser, _context=context)
    except InputError:
        raise
    except (RecursionError, MemoryError):
        raise InputError('the formula is too long or too deeply nested. "." stands for all columns') from None
    except (FormulaicError, SyntaxError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = re.sub(r"f_\d+_", lambda found: factors.spelling(found[0]), str(error).partition("\n")[0])
        raise InputError(f"cannot parse the formula at {quoted(side)}: {cause.rstrip('.')}. {_ADVICE}") from None

    terms = [[factor.expr for factor in term.factors] for term in parsed.rhs]
    for stray in (each for term in terms if term != ["1"] for each in term if each not in factors.by_stand_in):
        raise InputError(f"the formula has the number {stray} as a factor. Write I(2 * x) to scale")
    return [[factors.by_stand_in[each] for each in term] for term in terms if term != ["1"]], ["1"] in terms


def _count_terms(node: Any, dot: int) -> int:
    """An upper bound on the terms that formulaic would list for a parsed formula. Raise if there are too many.

    `dot` is the number of columns that "." stands for. Sums are walked without recursion, since a long sum is a deep
    tree.
    """
    count = 0
    summands = [node]
    while summands:
        node = summands.pop()
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        if symbol in ("+", "-", "~"):
            summands += node.args
        elif symbol is None or symbol == ".":
            count += dot if symbol else 1
        elif symbol == "**":
            power = str(getattr(node.args[1], "token", ""))
            if not power.isdecimal() or not 1 <= int(power) <= 16:
                advice = "For x to a power, write I(x**p)"
                raise InputError(f"a power of terms must be a whole number from 1 to 16. {advice}")
            count += _count_terms(node.args[0], dot) ** int(power)
        else:
            left, right = (_count_terms(argument, dot) for argument in node.args)
            count += {":": left * right, "*": left * right + left + right}.get(symbol, left + right)
        if count > MAX_EXPANSION:
            raise InputError(f"the formula expands to more than {MAX_EXPANSION:,} terms")
    return count
