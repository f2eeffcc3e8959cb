"""MkDocs hooks that make a site from Markdown which is written for a git host.

They add the README as the first page, a reference page for each name in `torchsosp.__all__`, and a
page for each file or folder outside docs/ that a page links to.
"""

import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
# Path in the repository → page of the site.
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# Section of the reference → the parts of the package that its names come from.
SECTIONS = {
    "Optimizers": {"optim"},
    "Constraints": {"constraints"},
    "Sets": {"sets"},
    "Feasible answers": {"feasible"},
    "Results and audits": {"certificate", "driver", "statistics", "unseen"},
    "Closures": {"autodiff"},
    "Logging and frameworks": {"huggingface", "tensorboard"},
    "Errors": {"errors"},
}
OTHER_SECTION = "Extending"
# Code is matched too, so that what looks like a link inside it is skipped.
CODE_OR_LINK = re.compile(
    r"^ *```.*?^ *```|`[^`\n]*`|\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)",
    re.MULTILINE | re.DOTALL,
)


def exports():
    """The package's public objects, by section and name, read without importing it."""
    package = griffe.load("torchsosp", search_paths=[ROOT], allow_inspection=False)
    sections = {title: {} for title in [*SECTIONS, OTHER_SECTION]}
    for name in map(str, package.exports):
        target = package[name].final_target
        if target.is_module:  # Griffe lets a module hide the function that has its name
            target = target[name]
        part = target.path.split(".")[1]
        title = next((title for title in SECTIONS if part in SECTIONS[title]), OTHER_SECTION)
        sections[title][name] = target
    return {title: members for title, members in sections.items() if members}


def add_reference(files, config):
    """Add a page for each export, and list them in the navigation and in reference.md."""
    navigation = next(item["Reference"] for item in config.nav if "Reference" in item)
    index = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for title, members in exports().items():
        navigation.append({title: []})
        index += f"\n## {title}\n\n| Name | What it is |\n|---|---|\n"
        for name, target in members.items():
            # The kind keeps `Audit` and `audit` apart where file names ignore case.
            page = f"reference/{target.kind.value}/{name}.md"
            files.append(File.generated(config, page, content=f"::: {target.path}\n"))
            navigation[-1][title].append({name: page})
            summary = target.docstring.value.split("\n\n")[0] if target.docstring else ""
            index += f"| [`{name}`]({page}) | {' '.join(summary.split())} |\n"
    files.get_file_from_path("reference.md").content_string = index


def show(path):
    """Markdown that shows a file or folder of the repository."""
    location = ROOT / path
    if location.is_dir():
        names = sorted(one.name for one in location.iterdir() if not one.name.startswith("."))
        links = [f"- [{name}]({location.name}/{name})" for name in names if name != "__pycache__"]
        return f"# {path}/\n\n" + "\n".join(links)
    language = "python" if location.suffix == ".py" else "text"
    return f"# {path}\n\n````{language}\n{location.read_text(encoding='utf-8')}````\n"


def relink(file, origin, files, config):
    """Point a page's links, which are relative to `origin` in the repository, at the site."""

    def replace(match):
        if not match["path"]:
            return match[0]
        path = posixpath.normpath(posixpath.join(posixpath.dirname(origin), match["path"]))
        if path in PAGES:
            page = PAGES[path]
        elif path.startswith("docs/"):
            page = path.removeprefix("docs/")
        elif path.startswith(("/", "..")) or not (ROOT / path).exists():
            return match[0]  # for MkDocs to report
        else:
            page = f"source/{path}.md"
            if not files.get_file_from_path(page):
                shown = File.generated(
                    config, page, content=show(path), inclusion=InclusionLevel.NOT_IN_NAV
                )
                files.append(shown)
                if (ROOT / path).is_dir():
                    relink(shown, path, files, config)
        relative = posixpath.relpath(page, posixpath.dirname(file.src_uri) or ".")
        return f"]({relative}{match['anchor'] or ''})"

    file.content_string = CODE_OR_LINK.sub(replace, file.content_string)


def on_files(files, config):
    origins = {file.src_uri: f"docs/{file.src_uri}" for file in files.documentation_pages()}
    for path, page in PAGES.items():
        text = (ROOT / path).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text))
        origins[page] = path
    for page, origin in origins.items():
        relink(files.get_file_from_path(page), origin, files, config)
    add_reference(files, config)
    style = Path(__file__).with_name("site.css")
    files.append(File.generated(config, style.name, abs_src_path=str(style)))
    return files
