"""Errors, warnings and notes, and the helpers that word them."""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from types import FrameType
from typing import Any, TypeVar, cast

# Files whose frames are not the user's. The last two run our cached properties and decorators.
_OURS = (os.path.dirname(__file__) + os.sep, functools.__file__, contextlib.__file__)
_SYNONYMS = {"family": "score", "model": "score", "groups": "cluster", "seed": "random_state"}
_HELD: ContextVar[list[Note] | None] = ContextVar("held_warnings", default=None)
_Function = TypeVar("_Function", bound=Callable[..., Any])


class FormulaError(ValueError):
    """The formula is malformed, or one of its terms cannot be evaluated.

    It is raised when a model is built, for the text of the formula or of ``cluster=``, and by
    methods that take a formula, such as ``cate``. It is a ``ValueError``.

    Examples
    --------
    >>> import fsdml
    >>> data = {"y": [1, 3, 2, 5], "d": [0, 1, 0, 1]}
    >>> fsdml.dml("y ~ d + nuis()", data)
    Traceback (most recent call last):
    fsdml.errors.FormulaError: nuis() is empty. List its terms, or leave it out.
    """


class DataError(ValueError):
    """The data, or a saved file, cannot be used as given.

    Causes include numbers stored as text, infinite values, negative weights, a single cluster, a
    request beyond the size limits, and new rows with levels that the fit never saw. The message
    names the cause and a remedy. It is a ``ValueError``.

    Examples
    --------
    >>> import fsdml
    >>> data = {"y": [1, 3, 2, 5], "d": [0, 1, 0, 1], "w": [1, 1, 1, -1]}
    >>> fsdml.dml("y ~ d", data, weights="w")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    fsdml.errors.DataError: The weights 'w' are negative in 1 row. ...
    """


class IdentificationError(ValueError):
    """The data do not determine the parameters or their covariance.

    It is raised when a model is built or fitted: for example, if the controls or fixed effects
    leave a treatment no variation, if there are fewer instruments than treatments, or if the GMM
    weight matrix is singular. It is a ``ValueError``.

    Examples
    --------
    >>> import fsdml
    >>> data = {"y": [1, 3, 2, 5], "d": [0, 1, 0, 1]}
    >>> fsdml.dml("y ~ d + nuis(d)", data)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    fsdml.errors.IdentificationError: The treatment 'd' is also among the controls ...
    """


class UnknownColumnError(FormulaError, DataError):
    """A name matches no column. Either the formula or the data may be at fault."""


class KeywordError(TypeError, ValueError):
    """A call was given a keyword argument that it does not have. The message suggests one."""


class FsdmlWarning(UserWarning):
    """The base class of fsdml's warnings.

    One is raised when a result can be computed but may mislead, as with few clusters, weak
    instruments or poor overlap, and when the data look mistyped. Those raised by a fit are also
    listed in ``res.notes`` and under its summary, even if the warning is filtered out.

    Examples
    --------
    >>> import warnings
    >>> import fsdml
    >>> data = {"y": [1, 3, 2, 5, 4, 4], "d": [0, 1, 0, 1, 0, 1], "g": [1, 1, 2, 2, 3, 3]}
    >>> with warnings.catch_warnings():  # doctest: +ELLIPSIS
    ...     warnings.simplefilter("error", fsdml.FsdmlWarning)
    ...     fsdml.dml("y ~ d", data, cluster="g").fit()
    Traceback (most recent call last):
    fsdml.errors.FsdmlWarning: 'g' has only 3 clusters, too few for reliable standard errors. ...
    """


class OverfitWarning(FsdmlWarning):
    """A learner fits its own rows far better than it predicts held-out clusters.

    A full-sample fit raises it, because such overfitting can bias the estimate. Regularise the
    learner more, or pass ``cross_fit=`` to ``fit``.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from sklearn.neighbors import KNeighborsRegressor
    >>> import fsdml
    >>> data = dict(zip("ydx", np.random.default_rng(0).normal(size=(3, 500))))
    >>> with warnings.catch_warnings():  # doctest: +ELLIPSIS
    ...     warnings.simplefilter("error", fsdml.OverfitWarning)
    ...     fsdml.dml("y ~ d + nuis(x)", data, learner=KNeighborsRegressor(2)).fit()
    Traceback (most recent call last):
    fsdml.errors.OverfitWarning: The learner ... overfits ...
    """


@dataclass(frozen=True)
class Note:
    """A line under the summary. One with a category is also raised as a warning."""

    text: str
    category: type[FsdmlWarning] | None = None
    on_clusters: bool = False  # it lapses when a result is clustered anew
    is_harmless: bool = False  # it queries the data, or reports a standard remedy

    @property
    def headline(self) -> str:
        """The first sentence, which states the problem. The rest advise."""
        return re.split(r"(?<=\.) ", self.text, maxsplit=1)[0]

    @property
    def is_threat(self) -> bool:
        """Whether it warns of harm to the estimate, which a table must disclose."""
        return self.category is not None and not self.is_harmless


def warning(text: str, *, is_harmless: bool = False) -> Note:
    """Return a note that is also a warning. A harmless one does not mark a table's column."""
    return Note(text, FsdmlWarning, is_harmless=is_harmless)


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and its stack level from the caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    return frame, level


def emit(notes: Iterable[Note]) -> None:
    """Raise the notes that are warnings, pointing at the user's line."""
    for note in dict.fromkeys(notes):
        if note.category is None:
            continue
        if (held := _HELD.get()) is not None:
            held.append(note)
        else:
            warnings.warn(note.text, note.category, stacklevel=user_frame()[1])


@contextlib.contextmanager
def held_warnings() -> Iterator[list[Note]]:
    """Gather what this thread emits in a list, and raise none of it."""
    notes: list[Note] = []
    token = _HELD.set(notes)
    try:
        yield notes
    finally:
        _HELD.reset(token)


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """Quote the first few values."""
    shown = [repr(v.item() if hasattr(v, "item") else v) for v in values]
    more = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def counted(number: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def did_you_mean(word: Any, options: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest option, or nothing."""
    by_lower = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(word).lower()[:200], by_lower, n=1, cutoff=0.6)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def check_option(name: str, value: Any, options: Collection[str]) -> None:
    """Refuse a value that is not one of the options."""
    if not (isinstance(value, str) and value in options):
        raise ValueError(
            f"Unknown {name} {value!r}.{did_you_mean(value, options)} "
            f"Choose from {listing(options, 12)}."
        )


def check_count(name: str, value: Any, minimum: int) -> None:
    """Refuse a value that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse a value that is not True or False."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1 (0.05 gives 95%), not {alpha!r}.")


def check_clip(clip: float) -> None:
    """Refuse a bound on propensities outside [0, 0.5)."""
    if not 0 <= clip < 0.5:
        raise ValueError(f"clip must be at least 0 and below 0.5, not {clip!r}.")


def _keyword_hint(name: str, known: list[str]) -> str:
    """Say which call a misplaced keyword belongs in, or else suggest the nearest `known` one."""
    if "learner" in known and name in ("cov_type", "method", "use_t", "cross_fit", "n_rep"):
        return " It belongs in .fit()."
    if "cross_fit" in known and name in ("cluster", "learner", "score", "weights", "n_jobs"):
        return " It belongs in the call that builds the model."
    return did_you_mean(_SYNONYMS.get(name, name), known)


def suggest_keywords(function: _Function) -> _Function:
    """Make a misspelt keyword argument an error that suggests the nearest one."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in known:
                hint = _keyword_hint(name, known)
                raise KeywordError(
                    f"Unknown argument {name!r}.{hint} The arguments are {', '.join(known)}."
                )
        return function(*args, **kwargs)

    return cast(_Function, checked)
