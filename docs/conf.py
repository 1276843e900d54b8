"""Sphinx's settings. The README is the front page, and its table of pages is the menu."""

import re

import fmgd_torch

project, release, copyright = "fmgd_torch", fmgd_torch.__version__, "the fmgd_torch contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst"]
myst_heading_anchors = 3
# GitHub renders the same two ways of writing a formula.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
default_role = "code"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def add_menu(app, name, source):
    if name == root_doc:
        table = source[0].partition("## Documentation")[2]
        pages = [*re.findall(r"\]\((docs/[\w-]+)\.md\)", table), "docs/reference"]
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def list_public_names(app, name, source):
    if name == "docs/reference":
        from fmgd_torch.glm import theory

        for module in (fmgd_torch, theory):
            for member in module.__all__:
                is_class = isinstance(getattr(module, member), type)
                kind, options = ("class", "   :members:\n") if is_class else ("function", "")
                options += "   :inherited-members: Sampler\n" * member.endswith("Sampler")
                source[0] += f"\n.. auto{kind}:: {module.__name__}.{member}\n{options}"


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("source-read", list_public_names)
