"""The manual and the API reference as one site: `sphinx-build docs site`."""

from qcodes_parity import __version__

project, release = "qcodes-parity", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
myst_heading_anchors = 3
html_theme = "furo"
html_show_copyright = False

autodoc_default_options = {
    "members": True,
    "imported-members": True,
    "show-inheritance": True,
    "exclude-members": "model_config, model_post_init",
}
autodoc_inherit_docstrings = False  # or each tracker would repeat the whole of `Tracker`
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
napoleon_use_ivar = True
