"""MkDocs hooks: the pages from the repository's root, the menu, the list of public names, and TeX as MathML."""

import html
import re
from itertools import chain
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
FROM_THE_ROOT = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md", "licence.md": "LICENSE"}
PUBLIC_NAMES = "<!-- public names -->"
ARGUMENT = re.compile(r"\n(?=\w+(?:, \w+)*: )")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The menu follows the README's table of pages, and ends with any that it leaves out."""
    for page, source in FROM_THE_ROOT.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for target, name in FROM_THE_ROOT.items():
            text = text.replace(f"]({name})", f"]({target})")
        files.append(File.generated(config, page, content=text))
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    rows = re.findall(r"^\| (\w[^|]*) \|(.*)$", table, re.MULTILINE)
    sections = {name: re.findall(r"\]\(docs/([\w-]+\.md)\)", links) for name, links in rows}
    listed = {"index.md", *chain.from_iterable(sections.values())}
    rest = [page.src_uri for page in files.documentation_pages() if page.src_uri not in listed]
    [*sections.values()][-1].extend(rest)
    config.nav = ["index.md", *({name: pages} for name, pages in sections.items())]
    return files


def on_page_markdown(markdown: str, **_context: object) -> str:
    """List what `ecotone/__init__.py` imports for type checkers, which is everything public."""
    if PUBLIC_NAMES not in markdown:
        return markdown
    package = griffe.load("ecotone", search_paths=[ROOT / "fem"], submodules=False, allow_inspection=False)
    names = sorted((name for name, member in package.members.items() if not member.runtime), key=str.lower)
    if not names:
        raise PluginError("ecotone/__init__.py imports nothing under TYPE_CHECKING, so the API reference is empty.")
    return markdown.replace(
        PUBLIC_NAMES, "\n\n".join(_entry(name, package.members[name].target_path) for name in names)
    )


def _entry(name: str, home: str) -> str:
    """A study's function is made from its record, which has the keywords and their meanings."""
    if not (home.startswith("ecotone.studies.") and home.endswith(f".{name}.{name}")):
        return f"::: ecotone.{name}"
    record = f"{home.rpartition('.')[0]}.{name.capitalize()}"
    return f"::: {record}\n    options: {{ heading: {name}, toc_label: {name}, members: false }}"


def on_page_content(content: str, page: Page, **_context: object) -> str:
    """Browsers set MathML themselves, so the site needs no script from elsewhere."""
    if page.file.src_uri == "api.md":
        content = ARGUMENT.sub("<br>\n", content)  # a docstring's "name: meaning" keeps its own line
    return FORMULA.sub(_as_mathml, content)


def _as_mathml(formula: re.Match[str]) -> str:
    tag, tex = formula[1], html.unescape(formula[2])
    mathml = convert(tex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise PluginError(f"{unknown[0]} is not a known TeX command, in: {tex}")
    return f"<p>{mathml}</p>" if tag == "div" else mathml
