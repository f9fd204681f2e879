"""Sphinx configuration. The build needs no network."""

import sksysid

project = "sksysid"
release = sksysid.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"
html_show_copyright = False
html_theme_options = {"description": "System identification for scikit-learn"}

autodoc_typehints = "none"  # the docstrings give types, with shapes
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "inherited-members": "BaseException,tuple"}
numpydoc_show_class_members = False
# The tutorials are a folder of the examples, so the check of names meets them twice.
suppress_warnings = ["sphinx_gallery.duplicate_filename"]

sphinx_gallery_conf = {
    "examples_dirs": ["../examples/tutorials", "../examples"],
    "gallery_dirs": ["tutorials", "auto_examples"],
    "copyfile_regex": r"index\.rst",
    "ignore_pattern": r"benchmarks",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "ignore_repr_types": r"sksysid\.plotting",
}


def skip_routing(app, what, name, member, skip, options):
    """Leave out scikit-learn's routing methods, whose text links to its own manual."""
    is_routing = name == "get_metadata_routing" or name.endswith("_request")
    return True if is_routing else None


def setup(app):
    app.connect("autodoc-skip-member", skip_routing)
