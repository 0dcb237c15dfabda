"""One factor of a formula, such as log(x + 1), compiled to calls from a fixed list.

Model files hold these as text, and may come from anyone. So nothing here reaches eval: Python only
parses the text, and each node of the tree either becomes an entry of `operations` or is refused.
"""

import ast
import copy
import keyword
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from orthofit.client.inputs.tables.names import NameFinder, quoted
from orthofit.common.errors import InputError

from .operations import CONSTANTS, FUNCTIONS, OPERATORS, as_days
from .parts import Part, StatefulCall, Values
from .stateful import STATEFUL

MAX_LENGTH = 2000
MAX_DEPTH = 60

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# Anything up to a space or a sign. A minus or a plus inside a number, as in 1e-3, does not end it.
WORD = r"[0-9.]+[eE][-+][0-9]+|[^\s!-\-/:-@\[-^`{-~]+"
NUMBER = re.compile(r"([0-9][0-9_]*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|0x[0-9a-fA-F]+")

_BARE_DATE = re.compile(r"\b[0-9]{4}[-/][0-9]{1,2}\b|\b[0-9]{1,2}[-/][0-9]{1,2}[-/][0-9]{2}")
_CONSTANT_WORDS = ("True", "False", "None")
_OPERATOR_WORDS = ("and", "or", "not", "in")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class Expression:
    """A compiled factor. Call it with a chunk's values to compute it.

    `columns` are the table's columns that it reads. `width` is the number of columns that poly() or bs() makes, and
    None for anything else. `reference` and `levels` are the arguments of C(), if it was given any. `part` is the
    tree of what it computes, inside any C() or offset().
    """

    def __init__(self, text: str, columns: NameFinder, lookup: bool = False, noun: str = "formula term") -> None:
        """Compile `text`. With `lookup`, it is taken as a column's name, whatever characters it holds.

        `noun` says in errors what it is.
        """
        self.text, self.lookup, self.noun = text, lookup, noun
        self.columns: list[str] = []
        self.stateful_calls: list[StatefulCall] = []  # inner calls first
        self.width: int | None = None
        self.categorical = False  # wrapped in C()
        self.offset = False  # wrapped in offset()
        self.strata = False  # it is a strata(), which has columns but no value
        self.reference: object = None
        self.levels: list[object] | None = None
        self.column: str | None = None  # set when the value is a column as it stands
        self._names = columns
        self._quoted: dict[str, str] = {}  # the names that Python cannot read, by what stands in for them
        self._spellings: dict[str, str] = {}  # how those were written
        self._column_nodes: list[ast.expr] = []  # where each of `columns` stands
        if lookup:
            self.part = self._column(text)
            self.text = self.column = self.columns[0]
            return
        with self.naming_errors():
            self._tree = self._parse(text)
            self.part = self._compile_top(self._tree)
            if not self.columns:
                raise InputError("it uses no column. A name that reads as a number needs `back quotes`")

    def __call__(self, values: Values) -> Any:
        if self.lookup:
            return values[self.text]
        with self.naming_errors():
            return self.part(values)

    def respelt(self, new: Mapping[str, str]) -> str:
        """Its text, with the columns that are in `new` under their new names."""
        if self.lookup or new.keys().isdisjoint(self.columns):
            return new.get(self.text, self.text) if self.lookup else self.text
        spellings = {f"__column{k}__": spell(new.get(name, name)) for k, name in enumerate(self.columns)}
        stand_ins = dict(zip(map(id, self._column_nodes), spellings, strict=True))

        class Replace(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> Any:
                return ast.Name(stand_ins[id(node)]) if id(node) in stand_ins else self.generic_visit(node)

        copies: dict[int, Any] = {id(node): node for node in self._column_nodes}  # these keep their identity
        text = ast.unparse(Replace().visit(copy.deepcopy(self._tree, copies)))
        return re.sub(rf"{QUOTED}|__column\d+__", lambda found: spellings.get(found[0], found[0]), text)

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Put this term's text in front of errors. Non-finite results pass, for the caller to report by row."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError as error:
            error.args = (f"{self.noun} {quoted(self.text)}: {error}",)
            raise

    def tidied(self) -> str:
        """Its text with Python's spacing and quotes, which is how its coefficients are named."""
        text = ast.unparse(self._tree)
        return re.sub(rf"{QUOTED}|__quoted\d+__", lambda found: self._spellings.get(found[0], found[0]), text)

    def _parse(self, text: str) -> ast.expr:
        """Parse the text as Python. A word such as `in` is taken for a column only if it cannot be an operator."""
        if len(text) > MAX_LENGTH:
            raise InputError(f"it is longer than {MAX_LENGTH} characters")
        for reserved in (_CONSTANT_WORDS + _OPERATOR_WORDS, _CONSTANT_WORDS):
            plain = re.sub(rf"{QUOTED}|{WORD}", partial(self._stand_in, reserved), text)
            with (
                suppress(SyntaxError, ValueError, RecursionError, MemoryError),
                warnings.catch_warnings(action="ignore"),
            ):
                return ast.parse(plain.strip(), mode="eval").body
        if _BARE_DATE.search(re.sub(QUOTED, "", text)):
            raise InputError("it is not a valid expression. Write a date in quotes and year first, as in '2024-01-31'")
        raise InputError("it is not a valid expression. Put `back quotes` around unusual names")

    def _stand_in(self, reserved: tuple[str, ...], found: re.Match[str]) -> str:
        """An identifier in place of a name that Python would refuse, or would change as it changes ² into 2."""
        word, name = found[0], found[0].strip("`")
        if word[0] in "\"'" or word in reserved or NUMBER.fullmatch(word) or (_is_plain(word) and "__" not in word):
            return word
        if word[0] != "`" and found.string[: found.start()].rstrip().endswith((")", "]")) and word[0] == ".":
            return word  # a method, which is refused by name later
        stand_in = f"__quoted{len(self._quoted)}__"
        self._quoted[stand_in] = name
        self._spellings[stand_in] = word
        return f" {stand_in} "

    def _compile_top(self, node: ast.expr) -> Part:
        """Compile the outermost node. Only here are C(), poly(), bs() and offset() allowed: they say what a term is."""
        if isinstance(node, ast.Call) and _function_name(node) == "C" and node.args:
            self.categorical = True
            self._read_coding(node)
            node = node.args[0]
        elif isinstance(node, ast.Call) and _function_name(node) == "offset":
            if len(node.args) != 1 or node.keywords:
                raise InputError("offset() takes 1 unnamed argument")
            self.offset, node = True, node.args[0]
        elif isinstance(node, ast.Call) and _function_name(node) == "strata":
            if node.keywords or not node.args or None in map(self._column_name, node.args):
                raise InputError("strata() takes the names of columns, and nothing else")
            self.strata = True
            return _applied("strata", _no_value, [self._compile(each, 1) for each in node.args])
        elif isinstance(node, ast.Call) and _function_name(node) in STATEFUL:
            stateful = self._stateful_call(node, 0)
            self.width = stateful.width
            return stateful
        part = self._compile(node, 0)
        if self.columns and self._column_name(node) is not None:
            self.column = self.columns[0]
        return part

    def _read_coding(self, call: ast.Call) -> None:
        """Take the reference level and the list of levels from the arguments of C()."""
        settings = [("contrasts", node) for node in call.args[1:]]
        for name, node in settings + [(given.arg or "", given.value) for given in call.keywords]:
            coding = _dotted(node.func if isinstance(node, ast.Call) else node)
            if name == "levels" and isinstance(levels := _literal(node), list):
                self.levels = levels
            elif name != "contrasts" or coding not in ("Treatment", "contr.treatment"):
                raise InputError("C() takes a column, then Treatment(reference) or levels=[...]")
            elif isinstance(node, ast.Call):
                for value in [*node.args, *(given.value for given in node.keywords)]:
                    self.reference = _literal(value)

    def _column_name(self, node: ast.expr) -> str | None:
        """The name that a node spells, bare, in back quotes or in Q(). None if the node is not a name."""
        if isinstance(node, ast.Call) and _function_name(node) == "Q" and len(node.args) == 1:
            return str(_literal(node.args[0]))
        name = _dotted(node)
        return self._quoted.get(name, name) if name else None

    def _column(self, wanted: str) -> Part:
        name = self._names.find(wanted)
        self.columns.append(name)
        return Part("column", (), lambda values: values[name], name)

    def _compile(self, node: ast.expr, depth: int) -> Part:
        """Turn a node into a function of the chunk's values, or refuse it if the language does not have it."""

        def inner(*nodes: ast.expr) -> list[Part]:
            return [self._compile(each, depth + 1) for each in nodes]

        if depth > MAX_DEPTH:
            raise InputError("it is nested too deeply")
        if (name := self._column_name(node)) is not None:
            if (short := _without_module(name)) in CONSTANTS and not self._names.matches(name) and name != "e":
                return _constant(CONSTANTS[short])
            self._column_nodes.append(node)
            return self._column(name)
        match node:
            case ast.Constant() | ast.List() | ast.Tuple():
                return _constant(_literal(node))
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return _operation(op, *inner(left, right))
            case ast.UnaryOp(sign, operand):
                return _operation(sign, *inner(operand))
            case ast.BoolOp(joint, operands):
                return _joined(joint, inner(*operands))
            case ast.Compare(left, ops, others) if all(type(op) in OPERATORS for op in ops):
                sides, is_order = [left, *others], all(isinstance(op, _ORDERINGS) for op in ops)
                pairs = pairwise(inner(*(map(_date_as_days, sides) if is_order else sides)))  # 1 < x <= 5 has two
                tests = [_operation(op, *pair) for op, pair in zip(ops, pairs, strict=True)]
                return _joined(ast.And(), tests) if len(tests) > 1 else tests[0]
            case ast.Call():
                name = self._quoted.get(_function_name(node), _function_name(node))
                if name in FUNCTIONS:
                    function, count = FUNCTIONS[name]
                    if len(node.args) != count or node.keywords:
                        raise InputError(f"{name}() takes {count} unnamed argument{'s' * (count > 1)}")
                    return _applied(name, function, inner(*node.args))
                if name in STATEFUL and (stateful := self._stateful_call(node, depth)).width is None:
                    return stateful
                if name in STATEFUL or name in ("C", "offset", "strata"):
                    raise InputError(f"{name}() needs a column, and cannot be inside another function")
                if name == "cluster":
                    raise InputError("clusters are not part of a formula. Name their column with --cluster")
                if name == "Surv":
                    raise InputError("Surv() can only be the whole left side of a formula")
                allowed = ", ".join(sorted([*FUNCTIONS, *STATEFUL, "C", "Q", "offset"]))
                raise InputError(f"{name or 'that call'} is not allowed. The functions are {allowed}")
        raise InputError("only arithmetic, comparisons and calls of the listed functions are allowed")

    def _stateful_call(self, node: ast.Call, depth: int) -> Part:
        name, used = _function_name(node), len(self.columns)
        argument = self._compile(node.args[0], depth + 1) if node.args else None
        if argument is None or len(self.columns) == used:
            raise InputError(f"{name}() needs a column")
        settings = {given.arg or "": _literal(given.value) for given in node.keywords}
        given = list(map(_literal, node.args[1:]))
        try:
            function = STATEFUL[name](*given, **settings)
        except TypeError:
            raise InputError(f"{name}() does not take these arguments") from None
        self.stateful_calls.append(StatefulCall(function, argument))
        return Part(name, (argument,), self.stateful_calls[-1], repr((given, settings)))


def _date_as_days(node: ast.expr) -> ast.expr:
    return ast.Constant(as_days(node.value)) if isinstance(node, ast.Constant) else node


def _no_value(*columns: object) -> None:
    raise InputError("strata() can only be a term of a Cox model")


def _constant(value: object) -> Part:
    return Part("constant", (), lambda values: value, repr(value))


def _applied(name: str, function: Callable[..., Any], operands: Sequence[Part]) -> Part:
    return Part(name, tuple(operands), lambda values: function(*(operand(values) for operand in operands)))


def _operation(operator: ast.AST, *operands: Part) -> Part:
    return _applied(type(operator).__name__, OPERATORS[type(operator)], operands)


def _joined(joint: ast.boolop, operands: Sequence[Part]) -> Part:
    return _applied(type(joint).__name__, lambda *truths: reduce(OPERATORS[type(joint)], truths), operands)


def _is_plain(name: str) -> bool:
    return all(part.isascii() and part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))


def spell(name: str) -> str:
    """A column's name as an expression has to write it."""
    if _is_plain(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def _dotted(node: ast.expr) -> str:
    """The name that a node spells, such as np.log or Sepal.Length; empty if it is no name."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else ""


def _without_module(name: str) -> str:
    return re.sub(r"^(np|numpy|math)\.", "", name)


def _function_name(call: ast.Call) -> str:
    return _without_module(_dotted(call.func))


def _literal(node: ast.expr) -> object:
    """The value of a constant, or of a flat list of constants."""
    match node:
        case ast.Constant(bool() | str() | None as value):
            return value
        case ast.Constant(int() | float() as number) if abs(number) <= 1e308:
            return number
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)) if abs(number) <= 1e308:
            return -number
        case ast.List(items) | ast.Tuple(items) if not any(isinstance(i, ast.List | ast.Tuple) for i in items):
            return [_literal(item) for item in items]
    raise InputError("a finite number, a quoted text or a list of them was expected")
