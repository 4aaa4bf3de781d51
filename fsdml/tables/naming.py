"""Read the names of coefficients and terms, and write them in the user's labels.

Libraries spell one term in several ways: ``d:x`` or ``x:d``, ``g[T.b]`` or ``C(g)[T.b]``. Rows are
therefore matched by the parts of a name, and never by its spelling.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fsdml.tables.layout import Typeset, joined

Key = tuple[tuple[str, ...], ...]  # equal for all spellings of one term or coefficient

_TIMES = " × "
_EVENT = "event"  # did's event[-2] is the same row as event::-2 from an i()
_BASE = re.compile(r"(?:contr\.treatment|Treatment)\(\s*(?:\w+\s*=\s*)?(['\"]?)(.*)\1\s*\)")
_CATEGORICAL = re.compile(r"([Ci])\((.*)\)")


@dataclass(frozen=True)
class NamePart:
    """One factor of a name, such as ``C(g, contr.treatment('a'))[T.b]`` or ``year::2005``.

    `coding` has any further arguments of C(), or "vs a" for a base level. `notation` is "T." for a
    contrast with the base, "[" for another level in brackets, and otherwise empty.
    """

    variable: str
    level: str | None = None
    notation: str = ""
    coding: str = ""
    is_categorical: bool = False
    is_declared: bool = False  # as categorical, by C() or i()

    @property
    def number(self) -> float | None:
        """The level, if it is a number and no code such as 01."""
        level = self.level or ""
        return float(level) if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", level) else None

    @property
    def key(self) -> tuple[str, ...]:
        """Its variable, coding, notation and, last, its level."""
        level = self.level if self.number is None else self.number
        return _unspaced(self.variable), self.coding, self.notation, repr(level)


def _unspaced(code: str) -> str:
    """Drop the spaces of Python code. Those in a column's name count."""
    return code.replace(" ", "") if "(" in code else code


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Cut text where the pattern `separator` matches outside every bracket."""
    pieces, depth, start = [], 0, 0
    for match in re.finditer(rf"[()\[\]]|{separator}", text):
        if match[0] in "()[]":
            depth += 1 if match[0] in "([" else -1
        elif depth == 0:
            pieces.append(text[start : match.start()])
            start = match.end()
    return [*pieces, text[start:]]


def name_parts(name: str) -> list[NamePart]:
    """Read a name's factors. A single colon separates them, unless it is in a time of day."""
    return [_part(each) for each in split_outside_brackets(name, r"(?<!:):(?!:|\d\d\b)")]


def _part(text: str) -> NamePart:
    variable, *levels = split_outside_brackets(text, "::")
    if levels:
        return NamePart(variable, "::".join(levels), is_categorical=True, is_declared=True)
    match = re.fullmatch(r"([^\[(]+|[^\[(]*\(.*?\))\[(T\.)?(.*)\]", text)
    if match is None:
        return _unlevelled(text)
    part = _unlevelled(match[1])
    notation = match[2] or ("" if part.variable == _EVENT else "[")
    is_categorical = part.is_categorical or "(" not in match[1]  # not poly(x, 2)[1]
    return replace(part, level=match[3], notation=notation, is_categorical=is_categorical)


def _unlevelled(code: str) -> NamePart:
    """Read a factor without its level, taking the variable out of C() or a plain i()."""
    call = _CATEGORICAL.fullmatch(code)
    if call is None:
        return NamePart(code)
    variable, *options = (each.strip() for each in split_outside_brackets(call[2], ","))
    if call[1] == "i":
        is_plain = all(re.match(r"\w+\s*=", option) for option in options)
        return (
            NamePart(variable, is_categorical=True, is_declared=True)
            if is_plain
            else NamePart(code)
        )
    base = _BASE.fullmatch(options[0]) if len(options) == 1 else None
    coding = f"vs {base[2]}" if base and base[2] else ",".join(options).replace(" ", "")
    return NamePart(variable.strip("`"), coding=coding, is_categorical=True, is_declared=True)


def name_key(name: str) -> Key:
    """Return what every spelling of a coefficient has in common."""
    return tuple(sorted(part.key for part in name_parts(name)))


def term_key(name: str) -> Key:
    """Return what every spelling of a term has in common with each of its coefficients."""
    return tuple(sorted((_unspaced(part.variable),) for part in name_parts(name)))


def control_key(name: str) -> Key:
    """Return a `term_key` that tells a number's dummies, C(age), from the number itself."""
    return tuple(
        sorted((_unspaced(part.variable), "C" * part.is_declared) for part in name_parts(name))
    )


def term_of(name: str) -> str:
    """Return the term behind a coefficient: ``C(g):x`` for ``C(g)[T.b]:x``."""
    return ":".join(
        f"C({part.variable})" if part.is_declared else part.variable for part in name_parts(name)
    )


class Renaming:
    """The user's `labels`, applied to names however they are spelled.

    Parameters
    ----------
    labels : mapping, optional
        As given to `regtable`.
    text : callable
        Turns a label into the table's text.
    coefficients : sequence of str
        Every coefficient of the results, shown or not.
    """

    def __init__(
        self,
        labels: Mapping[Any, Any] | None,
        text: Callable[[Any], str] = str,
        coefficients: Sequence[str] = (),
    ) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise ValueError(f"labels must be a dict from names to new names, not {labels!r}.")
        given = {} if labels is None else {name: text(new) for name, new in labels.items()}
        self._patterns = {name: new for name, new in given.items() if isinstance(name, re.Pattern)}
        self._exact = {str(name): new for name, new in given.items() if name not in self._patterns}
        if "const" in self._exact and "const" not in coefficients:
            self._exact.setdefault("Intercept", self._exact["const"])
        self._by_key = {name_key(name): new for name, new in self._exact.items()}
        self._levels: dict[str, set[str]] = {}
        for part in (part for name in coefficients for part in name_parts(name)):
            self._levels.setdefault(part.variable, set()).add(part.key[-1])

    def word(self, name: str) -> str:
        """Return the label of exactly this text, or else the text."""
        return self._exact.get(name, name)

    def find(self, name: str) -> str | None:
        """Return the label that was given to a whole name, in any spelling."""
        return self._exact.get(name, self._by_key.get(name_key(name)))

    def term(self, name: str) -> str:
        """Write an outcome, cluster, fixed effect or control. Its factors may have the labels."""
        whole = self.find(name)
        if whole is not None:
            return whole
        parts = name_parts(name)
        if all(self.find(part.variable) is None for part in parts):
            return name
        return joined([self._variable(part) for part in parts], _TIMES)

    def _variable(self, part: NamePart) -> str:
        label = self.find(part.variable)
        return part.variable if label is None else label

    def coefficient(self, name: str) -> tuple[str, Key]:
        """Return a coefficient's title, and a key that it shares with others of the same row."""
        parts = self._labelled_parts(name)
        if parts is None:
            parts = name_parts(name)
            has_base = any(part.coding.startswith("vs ") for part in parts)
            title = joined(map(_written, parts), _TIMES) if has_base else name
        else:
            title = joined(map(_written, parts), _TIMES)
        return title, tuple(sorted(part.key for part in parts))

    def _labelled_parts(self, name: str) -> list[NamePart] | None:
        """Return a coefficient's factors under their labels, or None if no label applies."""
        if (whole := self.find(name)) is not None:
            return [NamePart(whole)]
        parts = name_parts(name)
        with_levels = [part for part in parts if part.level is not None]
        if len(parts) > 1 and len(with_levels) == 1:  # as year::2005:treated, by "year:treated"
            label = self.find(":".join(part.variable for part in parts))
            if label is not None:
                return [self._relabelled(with_levels[0], label)]
        labels = [self.find(part.variable) for part in parts]
        if all(label is None for label in labels):
            return None
        pairs = zip(parts, labels, strict=True)
        return [part if label is None else self._relabelled(part, label) for part, label in pairs]

    def _relabelled(self, part: NamePart, label: str) -> NamePart:
        """Put a label in place of the variable. It stands alone for a categorical's only level."""
        if part.notation and len(self._levels.get(part.variable, ())) == 1:
            return NamePart(label)
        return replace(part, variable=label, notation="T." if part.notation == "T." else "")

    def controls(self, terms: Sequence[str]) -> dict[str, str]:
        """Return the labels of those controls that have one.

        A sum such as ``"age + sex"`` labels its terms if all are among `terms`. A compiled pattern
        labels those that it matches.
        """
        found = {term: self.term(term) for term in terms if self.term(term) != term}
        for pattern, label in self._patterns.items():
            found |= dict.fromkeys(filter(pattern.search, terms), label)
        by_key = {term_key(term): term for term in terms}
        for name, label in sorted(self._exact.items(), key=lambda pair: pair[0].count("+")):
            keys = [term_key(each.strip(" `\n")) for each in split_outside_brackets(name, r"\+")]
            if len(keys) > 1 and all(key in by_key for key in keys):
                found |= {by_key[key]: label for key in keys}
        return found


def _written(part: NamePart) -> str:
    """Write a factor as "Class: small vs regular", with a true minus sign in LaTeX."""
    if part.level is None:
        return part.variable
    level = part.level
    if part.number is not None and part.number < 0:
        level = Typeset(level, f"$-${level[1:]}")
    base = f" {part.coding}" if part.coding.startswith("vs ") and part.notation == "T." else ""
    return joined([part.variable, ": ", level, base])
