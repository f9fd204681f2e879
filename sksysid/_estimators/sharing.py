"""One estimator that several threads use, as when one feeds it and another predicts.

A fit or a chunk replaces the estimator's ``__dict__`` as a whole. So a reader that
holds on to one dict sees one fit, and only those who replace it need a lock.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from sksysid._checks import explaining_breakdown

Method = TypeVar("Method", bound=Callable[..., Any])

# Apart from the estimators, which must stay fit to be copied and stored.
_locks: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def exclusive(method: Method) -> Method:
    """Let one thread at a time into the methods of an estimator that have this."""

    @functools.wraps(method)
    def locked(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with _locks.setdefault(self, threading.RLock()):
            return method(self, *arguments, **keywords)

    return cast(Method, locked)


def on_one_fit(method: Method) -> Method:
    """Run a method on the fit as it stands, whatever other threads do meanwhile."""

    @functools.wraps(method)
    def steady(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with explaining_breakdown():
            return method(self._as_it_stands(), *arguments, **keywords)

    return cast(Method, steady)
