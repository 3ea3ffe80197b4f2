"""Write the HTML table by which a model or a forecast shows itself in a notebook."""

import html
from collections.abc import Mapping


def html_table(title: str, lines: Mapping[str, str]) -> str:
    """Make a table of two columns, with a row for each heading and its text in ``lines``.

    The headings and texts are escaped, since they hold users' names. The ``title`` is not.
    """
    style = 'style="text-align: left; white-space: pre-line"'
    rows = "".join(
        f"<tr><th {style}>{html.escape(heading)}</th><td {style}>{html.escape(text)}</td></tr>"
        for heading, text in lines.items()
    )
    # The classes keep MathJax away from dollar signs in names.
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{title}</caption>{rows}</table>'
