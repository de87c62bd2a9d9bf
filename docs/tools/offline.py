"""A Sphinx extension for a site that needs no network: maths becomes MathML as the site is built.

It also escapes the vertical bars in docstrings, which are mathematics and not reST markup.
"""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

UNPADDED_OPERATOR = re.compile(r"<mo>(?=&#x0(2016|007C|002F|2207|2202);)")
"""The operators ‖ | / ∇ ∂, which a browser stretches or pads, unlike TeX."""


def to_mathml(node: nodes.Element, display: str) -> str:
    """Typeset a formula. The backticks that GitHub needs inside the dollars are removed."""
    markup = convert(node.astext().strip("`\n"), display=display)
    unknown = re.findall(r"\\[A-Za-z]+", markup)
    if unknown:
        logging.getLogger(__name__).warning("unknown LaTeX: %s", unknown, location=node)
    return UNPADDED_OPERATOR.sub(r'<mo stretchy="false" lspace="0" rspace="0">', markup)


def visit_inline(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(to_mathml(node, "inline"))
    raise nodes.SkipNode


def visit_block(translator: HTML5Translator, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="formula">{to_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def escape_bars(*arguments: Any) -> None:
    """Escape the bars in a docstring's lines, which are the last argument."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(`.*?`)|\|", lambda match: match[1] or r"\|", line) for line in lines]


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("sphinx.ext.autodoc")
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    app.connect("autodoc-process-docstring", escape_bars, priority=400)  # before napoleon
    return {"parallel_read_safe": True}
