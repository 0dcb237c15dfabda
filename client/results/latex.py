"""Any text as LaTeX that shows that text, with no package and under any engine."""

import re
import unicodedata

from orthofit.common.text import printable

_GREEK = {
    letter: name
    for letters, names in {
        "αβγδεζηθικλμνξπρστυφχψω": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
        "sigma tau upsilon varphi chi psi omega",
        "ΓΔΘΛΞΠΣΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    }.items()
    for letter, name in zip(letters, names.split(), strict=True)
}
_SIGNS = {"µ": "mu", "≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "±": "pm", "×": "times", "·": "cdot"}
_SIGNS |= {"∞": "infty", "→": "rightarrow", "√": "surd", "†": "dagger", "‡": "ddagger", "\\": "backslash"}
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i"}
_WORDS = {"~": "textasciitilde", "^": "textasciicircum", "…": "ldots", "§": "S", "£": "pounds", "€": "texteuro"}
_SPELLINGS = {
    **{each: f"\\{each}" for each in "#$%&_{}"},
    **{each: f"${each}$" for each in "<>|"},
    **{each: f"{{{each}}}" for each in "[]*`'"},  # a row's end would read [ and * as its own, and quotes join up
    **{each: f"$\\{name}$" for each, name in (_GREEK | _SIGNS).items()},
    **{each: f"\\{name}{{}}" for each, name in (_LETTERS | _WORDS).items()},
    **{each: f"$^{digit}$" for digit, each in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{each: f"$_{digit}$" for digit, each in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{'"': '\\texttt{"}', "−": "$-$", "–": "{--}", "—": "{---}", "°": "$^\\circ$"},
    **{"‘": "{`}", "’": "{'}", "“": "{``}", "”": "{''}"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _spell(letter: str) -> str:
    if letter in _SPELLINGS or letter.isascii():
        return _SPELLINGS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # pdfLaTeX stops at a character that its fonts lack, so it gets the code. XeLaTeX and LuaLaTeX get the character.
    return f"{{\\ifdefined\\Umathchar {letter}\\else[U+{ord(letter):04X}]\\fi}}"


def as_latex(text: str) -> str:
    pieces = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", printable(text)))  # two hyphens would make a dash
    return "{}".join("".join(map(_spell, piece)) for piece in pieces)
