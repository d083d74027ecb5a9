"""Looking for each cause in one module. `program` then follows the clues to other modules."""

from collections.abc import Iterator
from functools import cached_property
from types import CodeType

from pywm.cpython import code_facts, symbols
from pywm.cpython.listing import ExactListing
from pywm.cpython.pyc import CodePath
from pywm.watermark.options import matches
from pywm.watermark.source_needs.causes import CAUSES, Cause
from pywm.watermark.source_needs.program import Clue, Signs
from pywm.watermark.source_needs.scope import GETSOURCE, Scope, as_words, global_values, strings_in


def signs(name: str, codes: list[tuple[CodePath, CodeType]]) -> Signs:
    """Return the clues and the definitions of a module, given what `pyc.walk` yields for it."""
    module = _ModuleSearch(name, dict(codes))
    clues = {}
    for index, cause in enumerate(CAUSES):
        if module.may_show(cause) and (found := list(module.clues(cause))):
            clues[index] = found
    defines = symbols.defined_names(module.body)
    if not defines:
        return Signs(clues, (), ())
    loads: set[str] = set()
    for _, code in codes:
        if not code_facts.is_function(code):
            loads.update(ExactListing(code).names("LOAD_NAME LOAD_ATTR LOAD_METHOD"))
    imports = ExactListing(module.body).names("IMPORT_FROM")
    return Signs(clues, defines, tuple(loads), tuple(imports))


class _ModuleSearch:
    """The search of one module for causes. Each fact is worked out when a cause first needs it."""

    def __init__(self, file: str, codes: dict[CodePath, CodeType]) -> None:
        self._file, self._codes, self.body = file, codes, codes[()]
        self._names = set[str]().union(*(code.co_names for code in codes.values()))
        self._names.update([name.partition(".")[0] for name in self._names if "." in name])

    def may_show(self, cause: Cause) -> bool:
        """Tell whether the module as a whole meets the conditions of a cause.

        This rules most causes out before any `Scope` is made, which is costly.
        """
        names = cause.imports or cause.top_level or cause.uses
        return (
            (not names or not self._names.isdisjoint(names))
            and cause.top_level <= set(self.body.co_names)
            and (not cause.files or matches(self._file, cause.files))
            and (not cause.imports or not cause.imports.isdisjoint(self._packages))
            and (not cause.uses or not cause.uses.isdisjoint(self._words))
            and (not cause.also or not cause.also.isdisjoint(self._words))
        )

    def clues(self, cause: Cause) -> Iterator[Clue]:
        """Yield a clue for each scope that shows the cause."""
        scopes = self._scopes if cause.uses else self._scopes[:1]  # The first is the body.
        for scope in scopes:
            if cause.is_shown_by(scope):
                owner = "" if scope.code is self.body else scope.code.co_qualname.partition(".")[0]
                asked = self._asked(scope, owner)
                yield Clue(owner, scope.names, scope.strings, self._imports, asked)

    def _asked(self, scope: Scope, owner: str) -> set[str]:
        """Return the names of the objects whose source a scope asks for.

        If the scope asks for the source of a variable, add what this module passes to `owner`.
        """
        names = scope.passed_to(GETSOURCE)
        if scope.asks_for_source_of_variable():
            names = names.union(*(caller.passed_to({owner}) for caller in self._scopes))
        return names

    @cached_property
    def _words(self) -> set[str]:
        return self._names | as_words(set[str]().union(*map(strings_in, self._codes.values())))

    @cached_property
    def _packages(self) -> set[str]:
        """The top-level packages that the module imports anywhere."""
        listings = map(ExactListing, self._codes.values())
        modules = [name for listing in listings for name in listing.names("IMPORT_NAME")]
        return {name.partition(".")[0] for name in modules}

    @cached_property
    def _imports(self) -> set[str]:
        names = ExactListing(self.body).names("IMPORT_NAME IMPORT_FROM")
        return {name.rpartition(".")[2] for name in names}

    @cached_property
    def _scopes(self) -> list[Scope]:
        """A scope for each body and function, with the module's body first.

        A scope also gets the names and strings of its comprehensions and lambdas, and those in the
        values of the globals that it uses.
        """
        scopes = {path: Scope(code) for path, code in self._codes.items()}
        values = global_values(self.body)
        for path, scope in reversed(scopes.items()):
            pending = list(values.keys() & scope.names)
            for name in pending:  # Grows as one global leads to another.
                names, strings = values[name]
                pending += values.keys() & (names - scope.names)
                scope.names |= names
                scope.strings |= strings
            if path and scope.code.co_name.startswith("<"):
                scopes[path[:-1]].names |= scope.names
                scopes[path[:-1]].strings |= scope.strings
        return list(scopes.values())
