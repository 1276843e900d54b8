"""Sphinx's settings. The front page shows the README, and index.md gives the menu."""

import re
from pathlib import Path

import fmgd_torch

project, release, copyright = "fmgd_torch", fmgd_torch.__version__, "the fmgd_torch contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
# These two settings allow formulas between dollar signs and in ```math blocks. GitHub renders both
# forms too, so the pages look the same there.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
default_role = "code"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def add_readme(app, name, source):
    if name == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text(encoding="utf-8")
        # The README's links start from the repository's root, and the site's from this folder.
        readme = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"


def list_public_names(app, name, source):
    if name == "reference":
        from fmgd_torch.glm import theory

        for module in (fmgd_torch, theory):
            for member in module.__all__:
                is_class = isinstance(getattr(module, member), type)
                kind, options = ("class", "   :members:\n") if is_class else ("function", "")
                options += "   :inherited-members: Sampler\n" * member.endswith("Sampler")
                source[0] += f"\n.. auto{kind}:: {module.__name__}.{member}\n{options}"


def setup(app):
    app.connect("source-read", add_readme)
    app.connect("source-read", list_public_names)
