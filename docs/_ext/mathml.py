"""Typeset `$…$` as MathML while the site is built, so that a page loads no script for it."""

import html
from xml.etree import ElementTree

from docutils import nodes
from latex2mathml.converter import convert_to_element
from sphinx.util import logging

LOGGER = logging.getLogger(__name__)
FUNCTIONS = {"log", "exp"}  # which the converter writes as variables
OPERATORS = {"E"}  # names of one letter that \operatorname may have
THIN = "0.1667em"


def _is_function(element):
    text = element.text or ""
    named = element.tag == "mo" and text.isalpha() and (len(text) > 1 or text in OPERATORS)
    return named or (element.tag == "mi" and text in FUNCTIONS)


def _base(element):
    while element.tag in ("msub", "msup", "msubsup", "munder"):
        element = element[0]
    return element


def _space_as_tex_does(math):
    """A browser spaces a name such as "tr", a slash or a bar as it would a plus sign."""
    for parent in list(math.iter("mrow")):
        row = [None, *parent, None]
        for before, child, after in zip(row, row[1:], row[2:], strict=False):
            name = _base(child)
            if not _is_function(name):
                continue
            name.tag = "mo"
            name.attrib.update(lspace="0", rspace="0")
            space = ElementTree.Element("mspace", width=THIN)
            if before is not None and (before.tag != "mo" or before.text in ")]"):
                parent.insert(list(parent).index(child), space)
            if after is not None and (after.tag != "mo" or _is_function(after)):
                parent.insert(list(parent).index(child) + 1, space)
    for operator in math.iter("mo"):
        if operator.text in ("/", "|", "‖", "⊤", "⋆", "¯", "."):
            operator.attrib.update(lspace="0", rspace="0", stretchy="false")
    for letter in math.iter("mi"):
        if "Α" <= (letter.text or "") <= "Ω":  # Greek capitals stand upright
            letter.set("mathvariant", "normal")
    for accent in math.iter("mover"):
        accent.set("accent", "true")


def _mathml(node, display):
    math = convert_to_element(node.astext(), display=display)
    for element in math.iter():
        element.text = element.text and html.unescape(element.text)
        if "\\" in (element.text or ""):
            LOGGER.warning("unknown command %s in a formula", element.text, location=node)
    _space_as_tex_does(math)
    return ElementTree.tostring(math, encoding="unicode")


def inline(translator, node):
    translator.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def block(translator, node):
    translator.body.append(f'<div class="formula">{_mathml(node, "block")}</div>\n')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
    return {"parallel_read_safe": True}
