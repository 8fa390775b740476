"""Link the public names to their pages, and those pages back to the manual.

In a Markdown page, code such as `BoxMTest` or `BoxMTest().fit(X, y)` becomes a link, and so does
a name in a heading. The links back follow from where a name is used, so no list is kept.
"""

import re
from collections import Counter
from functools import cache

from docutils import nodes
from sphinx import addnodes
from sphinx.transforms import SphinxTransform
from sphinx.util.nodes import make_refnode

import covhomog

NAME = re.compile(rf"\b({'|'.join(covhomog.__all__)})\b")
MOST_PAGES = 4


def _link(name, content):
    target = f"covhomog.{name}"
    return addnodes.pending_xref("", content, refdomain="py", reftype="obj", reftarget=target)


def _is_linked(node):
    while node := node.parent:
        if isinstance(node, nodes.reference | addnodes.pending_xref):
            return True
    return False


class LinkNames(SphinxTransform):
    default_priority = 500

    def apply(self):
        if not self.document["source"].endswith(".md"):
            return
        for code in list(self.document.findall(nodes.literal)):
            if (found := NAME.match(code.astext())) and not _is_linked(code):
                code.parent.replace(code, _link(found[1], code.deepcopy()))
        for title in self.document.findall(nodes.title):
            for text in [child for child in title.children if isinstance(child, nodes.Text)]:
                pieces = [nodes.Text(piece) for piece in NAME.split(text)]
                pieces[1::2] = [
                    _link(name.astext(), nodes.inline("", name)) for name in pieces[1::2]
                ]
                title.replace(text, pieces)


@cache
def _sections(env, page):
    """The page's own section, and then those under its second-level headings."""
    top = env.get_doctree(page).next_node(nodes.section)
    return [top, *(child for child in top.children if isinstance(child, nodes.section))]


def _uses(name, node):
    return NAME.findall(node.astext()).count(name)


def _using_most(env, name, pages):
    """Each page's source counts, or an example's script: what it prints would name many more."""
    uses = Counter()
    for page in pages:
        source = env.srcdir / f"{page}.py" if page.startswith("gallery/") else env.doc2path(page)
        uses[page] = NAME.findall(source.read_text("utf-8")).count(name)
    return [(page, _sections(env, page)[0]) for page, _ in (+uses).most_common(MOST_PAGES)]


def _places(env, name):
    """The sections on a name, as pairs of a page and a section, for each part of the manual."""
    trees = env.get_doctree("index").findall(addnodes.toctree)
    guide = next(tree["includefiles"] for tree in trees if tree["caption"] == "Guide")
    guide = [page for page in guide if page != "gallery/index"]
    methods = [
        (page, section)
        for page in env.toctree_includes["methods"]
        for section in _sections(env, page)
        if _uses(name, section[0])
    ]
    # The section that has the name in its heading, or else the one that uses it most.
    _page, _summary, *sections = _sections(env, "error-rates")
    rates = max(sections, key=lambda section: (_uses(name, section[0]), _uses(name, section)))
    return {
        "Guide": _using_most(env, name, guide) or _using_most(env, name, ["api"]),
        "Examples": _using_most(env, name, env.toctree_includes["gallery/index"]),
        "Method": methods,
        "Error rates": [("error-rates", rates)] if methods and _uses(name, rates) else [],
    }


def link_back(app, doctree, page):
    name = page.removeprefix("generated/covhomog.")
    if name not in covhomog.__all__:
        return
    box = nodes.container(classes=["in-the-manual"])
    for part, places in _places(app.env, name).items():
        line = nodes.paragraph("", "", nodes.strong("", f"{part}:"))
        for i, (target, section) in enumerate(places):
            title = nodes.Text(section[0].astext())
            line += nodes.Text(" · " if i else " ")
            line += make_refnode(app.builder, page, target, section["ids"][0], title)
        box += [line] if places else []
    doctree.next_node(nodes.section).insert(1, box)


def setup(app):
    app.add_transform(LinkNames)
    app.connect("doctree-resolved", link_back)
