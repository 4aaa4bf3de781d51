"""Read linear constraints on the coefficients, from text, matrices or labelled frames."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from typing import Any

from fsdml._typing import Array
from fsdml.errors import FormulaError, did_you_mean, listing
from fsdml.support.labelled import by_labels


def constraints(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q of Rθ = q, from text, a matrix, or a pair of those."""
    is_text = isinstance(hypothesis, list) and all(isinstance(h, str) for h in hypothesis)
    text = ", ".join(hypothesis) if is_text else hypothesis
    if isinstance(text, tuple) and len(text) == 2:
        return _parse((by_labels(text[0], names, "The hypothesis"), text[1]), hypothesis, names)
    if not isinstance(text, str):
        return _parse(by_labels(text, names, "The hypothesis"), hypothesis, names)
    with contextlib.suppress(FormulaError):
        return _parse(_with_placeholders(text, names, exact=True), hypothesis, names)
    return _parse(_with_placeholders(text, names, exact=False), hypothesis, names)


def _parse(text: Any, hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Have patsy read `text`. Error messages quote `hypothesis`, as the user wrote it."""
    import patsy

    known = [f"θ{j}θ" for j in range(len(names))] if isinstance(text, str) else list(names)
    try:
        found = patsy.DesignInfo(known).linear_constraint(text)
    except (patsy.PatsyError, ValueError, AssertionError, IndexError) as error:
        unknown = re.findall(r"(?<![\w.])[A-Za-z_][\w.]*", text) if isinstance(text, str) else []
        reason = f"{str(getattr(error, 'message', error)).rstrip('.')}."
        if unknown:
            reason = f"{unknown[0]!r} is not a coefficient.{did_you_mean(unknown[0], names)}"
        raise FormulaError(
            f"Cannot read the hypothesis {hypothesis!r}: {reason} Write linear constraints such as "
            f"'a = 1' or 'a = 2*b, c = 0' on {listing(names, 12)}."
        ) from None
    if not found.coefs.any(axis=1).all():
        raise FormulaError(f"The hypothesis {hypothesis!r} has a constraint with no coefficient.")
    return found.coefs, found.constants[:, 0]


def _with_placeholders(text: str, names: Sequence[str], exact: bool) -> str:
    """Replace coefficient j's name by θjθ, which patsy can read whatever the name.

    A name may have backticks and, unless `exact`, any spacing.
    """
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))

    def spelling(name: str) -> str:
        parts = [name] if exact else re.findall(r"\w+|[^\w\s`]", name)
        spaced = r"[\s`]*".join(map(re.escape, parts))
        return f"(`{spaced}`)" if re.fullmatch(r"[\d.]+", name) else f"(`?{spaced}`?)"

    def placeholder(match: re.Match[str]) -> str:
        written = match[0].strip("`")
        j = order[(match.lastindex or 1) - 1]
        alike = [name for name in names if _squashed(name) == _squashed(names[j])]
        if written not in names and len(alike) > 1:
            raise FormulaError(f"{written!r} could mean {listing(alike)}. Spell one exactly.")
        return f" θ{list(names).index(written) if written in names else j}θ "

    pattern = r"(?<![\w.])(?:" + "|".join(spelling(names[j]) for j in order) + r")(?![\w.])"
    return re.sub(pattern, placeholder, text)


def _squashed(name: str) -> str:
    return re.sub(r"[\s`]", "", name)
