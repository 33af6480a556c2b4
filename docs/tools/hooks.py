"""Hooks for MkDocs, which let the same pages serve in a clone and as a site.

In a clone, pages link to examples and source files outside docs/. The site gets a page for each such file.
"""

import json
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(?<=\]\()(?!https:|#)([^)#\s]+)")
#: A fence may carry a word after its language: a file's name, or a note for the tests.
FENCE = re.compile(r"^```(\w+) (\S+)$", re.MULTILINE)
#: This maps the address of each added page to the path of its file in the repository.
_sources: dict[str, str] = {}


def _address_of(path: str) -> str:
    """Return the address in the site of a file, given its path in the repository."""
    return path.removeprefix("docs/") if path.startswith("docs/") else f"repository/{path.removesuffix('.md')}.md"


def _linked(link: str, source: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _as_markdown(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        parts = [source if kind == "markdown" else f"```python\n{source}\n```" for kind, source in cells]
        note = f"*To run this page, open `{path.relative_to(ROOT)}` in Jupyter.*"
        return "\n\n".join([parts[0], note, *parts[1:]])
    return text if path.suffix == ".md" else f"# {path.relative_to(ROOT)}\n\n````{path.suffix[1:]}\n{text}\n````"


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each file outside docs/ to which a page links."""
    _sources.clear()
    pending = [(f"docs/{page.src_uri}", page.content_string) for page in files.documentation_pages()]
    while pending:
        source, text = pending.pop()
        for path in (_linked(link, source) for link in LINK.findall(text)):
            if not path.startswith("docs/") and (address := _address_of(path)) not in _sources:
                _sources[address] = path
                files.append(File.generated(config, address, content=(content := _as_markdown(ROOT / path))))
                pending += [(path, content)] if path.endswith((".md", ".ipynb")) else []
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point each link at the site's page for its file, and give a block of code its file's name as a title."""
    address = page.file.src_uri
    source = _sources.get(address, f"docs/{address}")
    if not source.endswith((".md", ".ipynb")):
        return markdown
    folder = posixpath.dirname(address) or "."
    markdown = LINK.sub(lambda link: posixpath.relpath(_address_of(_linked(link[0], source)), folder), markdown)
    return FENCE.sub(lambda x: f"```{x[1]}" + f' title="{x[2]}"' * ("." in x[2]), markdown)
