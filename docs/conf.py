"""The site's settings. `make docs` builds it, and needs no network once it has set up.

The source folder is the repository's root, so that a link which works there works in the site.
"""

import importlib
import inspect
import logging
import re

from docutils import nodes
from sphinx import addnodes
from sphinx.util.logging import getLogger

import hasmm_ppl

logging.getLogger("arviz").setLevel(logging.WARNING)  # It lists what it lacks when imported.

project, release = "hasmm-ppl", hasmm_ppl.__version__
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
highlight_language = "text"

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True, "inherited-members": True}
numpydoc_show_class_members = numpydoc_class_members_toctree = autosummary_generate = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 90

html_theme = "furo"
html_title = project
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site/static"], ["manual.css"]
templates_path, html_additional_pages = ["site"], {"index": "redirect.html"}
copybutton_exclude = ".linenos, .gp, .go"


def link_public_names(app, doctree):
    """Code such as `hp.fit(...)` or `HASMM` leads to its entry, if it has one.

    A bare `fit` can mean many things, except under a module's heading in the list of names.
    """
    for code in list(doctree.findall(nodes.literal)):
        match = re.fullmatch(r"(hp\.)?([\w.]+)(\(.*\))?", code.astext())
        if not match or not isinstance(code.parent, nodes.paragraph):
            continue
        name, module = match[2], "hasmm_ppl"
        if app.env.docname == "docs/api":
            section = code
            while not isinstance(section, nodes.section):
                section = section.parent
            module = section[0].astext()
        elif not (match[1] or "." in name or name[0].isupper()):
            continue
        link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"{module}.{name}")
        code.replace_self(link)
        link += code


def is_foreign(app, what, name, member, skip, options):
    """Leave out what another library gave a class: its methods, and a named tuple's own words."""
    ours = (getattr(member, "__module__", None) or "").startswith("hasmm_ppl")
    stock = (member.__doc__ or "").startswith("Alias for field")
    return True if stock or inspect.isroutine(member) and not ours else None


def drop_links_back_from_source(app, page, template, context, doctree):
    """They go astray where one file holds public names of two modules."""
    if page.startswith("_modules/"):
        context["body"] = re.sub(r'<a class="viewcode-back".*?</a>', "", context["body"])


def check_every_public_name_has_an_entry(app, env):
    entries = env.domains["py"].objects
    for module in env.domains["py"].modules:
        for name in importlib.import_module(module).__all__:
            at_the_top = module == "hasmm_ppl.data" and name in hasmm_ppl.__all__
            if not at_the_top and f"{module}.{name}" not in entries:
                getLogger(__name__).warning(f"{module}.{name} has no entry in docs/api")


def setup(app):
    app.connect("autodoc-skip-member", is_foreign)
    app.connect("doctree-read", link_public_names)
    app.connect("html-page-context", drop_links_back_from_source)
    app.connect("env-check-consistency", check_every_public_name_has_an_entry)
