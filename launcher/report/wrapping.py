"""Tell the browser where a line of text may break: inside a long name, and never in a number."""

import re

from markupsafe import Markup, escape

_LONG = 16  # letters; a longer word could make a table wider than a phone
# Browsers keep a plain number whole, but not one with a sign inside, as in 1e-05 or 2017-12-22.
_SIGNED = r"[-+]?[0-9][0-9.,]*(?:e?[-+][0-9]+)+"
_PLAIN = r"[-+]?[0-9][0-9.,:]*(?!\w)"
_PIECES = re.compile(rf"(?<![\w.,])(?:({_SIGNED})|{_PLAIN}|([^\s(]\S{{{_LONG},}}))")


def wrapped(text: str) -> Markup:
    """Escape a text, and mark its signed numbers and long words for the style sheet."""
    page, done = Markup(), 0
    for found in _PIECES.finditer(text):
        if found.lastindex:
            span = Markup('<span class="{}">{}</span>')
            page += text[done : found.start()] + span.format("n" if found[1] else "long", found[0])
            done = found.end()
    return page + escape(text[done:])
