"""mutmut's changes, made in constants, tables and properties too, and deleted statements."""

from pathlib import Path

import libcst as cst
from libcst.metadata import MetadataWrapper, PositionProvider
from mutmut.mutation.mutators import mutation_operators

from tests.mutation.mutant import DELETED, make_mutant, tell_apart

# Wording, and None or nothing in place of a value, which mypy refuses.
LEFT_OUT = {"assignment", "argument.removal", "string.wrap", "string.lower", "string.upper"}
OPERATORS = [(kind, apply) for kind, name, apply in mutation_operators if name not in LEFT_OUT]
STATEMENTS = (cst.Expr, cst.Assign, cst.AnnAssign, cst.AugAssign, cst.Raise, cst.Return)


def mutants_of(path):
    finder = _Finder(path)
    MetadataWrapper(finder.module, unsafe_skip_copy=True).visit(finder)
    return list(tell_apart(finder.mutants))


class _Finder(cst.CSTVisitor):
    METADATA_DEPENDENCIES = (PositionProvider,)

    def __init__(self, path):
        self.path, self.text = path, Path(path).read_text()
        self.module, self.lines = cst.parse_module(self.text), self.text.splitlines(keepends=True)
        self.mutants, self.parents = [], []

    def on_visit(self, node):
        self.parents.append(node)
        if isinstance(node, cst.Annotation | cst.Decorator):
            return False
        if isinstance(node, cst.Float) and node.evaluated_value >= 1e6:
            self._add(node, f"(10 * {node.value})")  # mutmut's one more is no change
            return False
        for kind, apply in OPERATORS:
            for changed in apply(node) if isinstance(node, kind) else ():
                if getattr(node, "lpar", ()):  # they lie outside its position, and so stay
                    changed = changed.with_changes(lpar=(), rpar=())
                self._add(node, self.module.code_for_node(changed))
        if isinstance(node, STATEMENTS) and self._function() and self._does_something(node):
            self._add(node, "pass", DELETED)
        if isinstance(node, cst.DictElement) and not self._function():
            self._add(node, "**{}", DELETED)
        return True

    def on_leave(self, node):
        self.parents.pop()

    def _does_something(self, node):
        if isinstance(node, cst.Return):
            is_last = isinstance(self.parents[-4], cst.FunctionDef)
            return not is_last
        return not (isinstance(node, cst.Expr) and isinstance(node.value, cst.SimpleString))

    def _function(self):
        """The outermost function in whose body the visit is."""
        names = []
        for node, child in zip(self.parents, self.parents[1:], strict=False):
            if isinstance(node, cst.ClassDef | cst.FunctionDef):
                names.append(node.name.value)
            if isinstance(node, cst.FunctionDef):
                return ".".join(names) if child is node.body else ""
        return ""

    def _add(self, node, code, new=None):
        span = self.get_metadata(PositionProvider, node)
        start, end = span.start, span.end
        head = [*self.lines[: start.line - 1], self.lines[start.line - 1][: start.column]]
        tail = [self.lines[end.line - 1][end.column :], *self.lines[end.line :]]
        statement = next(x for x in reversed(self.parents) if isinstance(x, cst.BaseStatement))
        lines = range(self.get_metadata(PositionProvider, statement).start.line, end.line + 1)
        source = "".join([*head, code, *tail])
        self.mutants.append(make_mutant(self.path, self._function(), lines, self.text, source, new))
