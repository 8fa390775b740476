"""Put figures into the Markdown pages while the site is built.

A page asks for one with a comment, which a reader of the plain file can skip:

    <!-- figure: The caption. -->                   what the Python block above it drew
    <!-- figure from means.py: The caption. -->     the first figure of that script in `examples`
"""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot
from sphinx.errors import ExtensionError

# Other fenced blocks are matched too, so that a comment inside one is left alone.
PARTS = re.compile(
    r"^```(?P<language>\S*)\n(?P<code>.*?)^```$"
    r"|^<!-- figure(?: from (?P<script>\w+)\.py)?: (?P<caption>.*?) -->$",
    re.DOTALL | re.MULTILINE,
)


def _run(blocks, names):
    """Run the blocks as the tests do: in order, in one namespace, in an empty folder."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        for code in blocks:
            pyplot.close("all")
            exec(code, names)


def insert_figures(app, page, source):
    if app.env.doc2path(page).suffix != ".md":
        return
    waiting, names = [], {}

    def replace(part):
        if part["language"] == "python":
            waiting.append(part["code"])
        if part["caption"] is None:
            return part[0]
        path = f"gallery/images/sphx_glr_{part['script']}_001.png"
        if part["script"] is None:
            _run(waiting, names)
            if not (waiting and pyplot.get_fignums()):
                raise ExtensionError(f"{page}: the block above {part[0]} draws nothing.")
            path = f"generated/figures/{page}-{len(PARTS.findall(source[0], 0, part.end()))}.svg"
            Path(app.srcdir, path).parent.mkdir(parents=True, exist_ok=True)
            pyplot.savefig(Path(app.srcdir, path), bbox_inches="tight", metadata={"Date": None})
            pyplot.close("all")
            waiting.clear()
        caption = " ".join(part["caption"].split())
        alt = caption.replace("`", "").replace('"', "'")
        return f'```{{figure}} /{path}\n:alt: "{alt}"\n\n{caption}\n```'

    source[0] = PARTS.sub(replace, source[0])


def setup(app):
    pyplot.switch_backend("agg")
    app.connect("source-read", insert_figures)
