"""Fills Sphinx's empty source folder with the Markdown pages, and a reference of public names."""

import dataclasses
import inspect
import pkgutil
import re
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.logging import getLogger

from tests.test_layout import PINNED, PUBLIC, surface
from torchslm.cli.arguments import parser

ROOT = Path(__file__).parents[2]
MODULES = ["torchslm", *(f"torchslm.{name}" for name in PUBLIC)]
warn = getLogger(__name__).warning


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", write)
    app.connect("autodoc-process-signature", shortened)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    return {"parallel_read_safe": True}


def write(app: Sphinx, _: object) -> None:
    source = Path(app.srcdir)
    shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns("site"))
    # The menu has the order of the README's table of pages.
    readme = (ROOT / "README.md").read_text("utf-8")
    listed = re.findall(r"\]\((docs/[^)#]*\.md)", readme.rpartition("\n## Manual")[2])
    pages = dict.fromkeys([*listed, *sorted(f"docs/{p.name}" for p in ROOT.glob("docs/*.md"))])
    lines = {*surface(), *PINNED.read_text("utf-8").splitlines()}
    names = sorted({name for line in lines if " " not in (name := line.partition("(")[0])})
    reference = {module: module_page(module, names) for module in MODULES}
    reference["commands"] = commands_page()
    (source / "reference").mkdir()
    for name, text in reference.items():
        (source / "reference" / f"{name}.rst").write_text(text, "utf-8")
    menus = {"Manual": pages, "Reference": [f"reference/{name}" for name in reference]}
    for caption, entries in menus.items():
        readme += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```"])
    (source / "index.md").write_text(readme, "utf-8")


def module_page(module: str, names: list[str]) -> str:
    parts = [heading(module, "="), f".. automodule:: {module}"]
    for name in (name for name in names if name.rpartition(".")[0] == module):
        value = described(name)
        if inspect.isfunction(value):
            parts.append(f".. autofunction:: {name}")
        elif inspect.isclass(value):
            own = [each for each in names if each.rpartition(".")[0] == name]
            parts += [f".. autoclass:: {name}", *members(value, own)]
    return "\n\n".join(parts) + "\n"


def members(kind: type, names: list[str]) -> Iterator[str]:
    """A method with no docstring of its own is left to the public class that it overrides."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    order = [*fields, *vars(kind)]
    bases = [base for base in kind.__mro__[1:] if base.__module__.startswith("torchslm")]
    for name in sorted(names, key=lambda name: [*order, short(name)].index(short(name))):
        member = vars(kind).get(short(name))
        if short(name) in fields:
            yield f"   .. autoattribute:: {short(name)}\n      :no-value:"
        elif member is None or member.__doc__ or not any(short(name) in vars(b) for b in bases):
            described(name)
            directive = "autoproperty" if isinstance(member, property) else "automethod"
            yield f"   .. {directive}:: {short(name)}"


def described(name: str) -> Any:
    """What a public name stands for. It must exist, and have a docstring of its own."""
    try:
        value = pkgutil.resolve_name(name)
    except AttributeError:
        warn(f"{name} is public, but does not exist")
        return None
    # A dataclass with no docstring is given its signature as one.
    if not value.__doc__ or value.__doc__.startswith(f"{short(name)}("):
        warn(f"{name} is public, but has no docstring")
    return value


def commands_page() -> str:
    parts = [heading("Commands", "=")]
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        usage = textwrap.indent(command.format_help(), "   ")
        parts += [heading(f"torchslm {name}", "-"), f".. code-block:: text\n\n{usage}"]
    return "\n\n".join(parts)


def shortened(
    _: Sphinx, what: str, name: str, value: Any, options: Any, arguments: str | None, result: Any
) -> tuple[str, Any] | None:
    """`Any` tells a reader nothing, and results are not for users to construct."""
    if what == "class" and dataclasses.is_dataclass(value) and not hasattr(value, "__post_init__"):
        return "", None
    if arguments is None:
        return None
    return re.sub(r": (~typing\.)?Any(?=[,)]| =)", "", arguments), result


def escape_bars(
    _: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """In a docstring's prose |x| is a magnitude. Sphinx would take it for a substitution."""
    code_or_bar = re.compile(r"(^>>>.*?(?:\n\n|\Z)|``.*?``|`.*?`)|\|", re.DOTALL | re.MULTILINE)
    lines[:] = code_or_bar.sub(lambda found: found[1] or r"\|", "\n".join(lines)).split("\n")


def keep_colons(
    _: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Napoleon takes what precedes a colon in a field's first line for a type. So add one."""
    if what in ("attribute", "property") and lines:
        lines[:0] = ["..", ""]


def heading(title: str, rule: str) -> str:
    return f"{title}\n{rule * len(title)}"


def short(name: str) -> str:
    return name.rpartition(".")[2]
