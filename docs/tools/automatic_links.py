"""A Sphinx extension that links public names to the API reference, and citations to the bibliography."""

import re
from functools import cache
from typing import Any

from docutils import nodes
from sphinx.addnodes import desc_signature, pending_xref

import emdx
from emdx.report import bibliography

_CALL = re.compile(r"(?:emdx\.|fit\.)?([\w.]+)(\(.*\))?", re.S)
_NOT_PROSE = (nodes.reference, nodes.title, nodes.literal, nodes.literal_block, pending_xref, desc_signature)


def label_of(citation: str) -> str:
    """The anchor of a work's entry in the bibliography."""
    return nodes.make_id(citation)


@cache
def _public_names() -> dict[str, str]:
    """The full name of each public function, class and method, by the name that the text uses."""
    names = {name: f"emdx.{name}" for name in emdx.__all__}
    for owner in (emdx.Design, emdx.BayesFit, emdx.RocFit, emdx.Fit):
        for name in vars(owner):
            if not name.startswith("_") and callable(getattr(owner, name)):
                names[f"{name}()"] = names[f"{owner.__name__}.{name}"] = f"emdx.{owner.__name__}.{name}"
    for module in (emdx.datasets, emdx.priors):
        short = module.__name__.removeprefix("emdx.")
        names |= {f"{short}.{name}": f"{module.__name__}.{name}" for name in module.__all__}
    return names


def _target(code: str) -> str | None:
    """The API entry that a piece of code names. A method counts only if it is called, as in `predict()`."""
    if not (parts := _CALL.fullmatch(code)):
        return None
    name, called = parts.groups()
    is_method = called and not code.startswith("emdx.") and f"{name}()" in _public_names()
    return _public_names().get(f"{name}()" if is_method else name)


def _is_prose(node: nodes.Node) -> bool:
    return node.parent is None or (not isinstance(node.parent, _NOT_PROSE) and _is_prose(node.parent))


def _link_names(tree: nodes.document) -> None:
    for code in list(tree.findall(nodes.literal)):
        if _is_prose(code) and (target := _target(code.astext())):
            link = pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", reftarget=target, refwarn=True)
            code.replace_self(link)


def _link_citations(tree: nodes.document) -> None:
    cited = re.compile(f"({'|'.join(map(re.escape, bibliography.references()))})")
    for text in list(tree.findall(nodes.Text)):
        pieces = cited.split(text.replace("\n", " "))
        if len(pieces) > 1 and _is_prose(text):
            text.parent.replace(
                text, [_citation(piece) if place % 2 else nodes.Text(piece) for place, piece in enumerate(pieces)]
            )


def _citation(name: str) -> pending_xref:
    where = {"refdomain": "std", "reftype": "ref", "reftarget": label_of(name)}
    return pending_xref("", nodes.inline(name, name), **where, refexplicit=True, refwarn=True)


def _linked(app: Any, tree: nodes.document) -> None:
    _link_names(tree)
    _link_citations(tree)


def setup(app: Any) -> None:
    app.connect("doctree-read", _linked)
