"""The site's settings. Build it with `sphinx-build -W docs site`; it needs no network."""

import os
import sys
from pathlib import Path

import pl_shadowgrouping

sys.path.insert(0, str(Path(__file__).parent / "_sphinx"))

project = "pl_shadowgrouping"
release = pl_shadowgrouping.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "generated_reference",
    "running_tutorials",
]

smartquotes_action = "De"  # dashes and ellipses, but not quotes, which are often Python's
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # the anchors that a repository's viewer gives to headings

# Add `-D nb_execution_mode=off` to the command to build without running the tutorials.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "remove"  # the progress bars
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"  # pictures go into the page

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
maximum_signature_line_length = 70
napoleon_attr_annotations = False
python_use_unqualified_type_names = True
python_display_short_literal_types = True
toc_object_entries = False

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
html_static_path = ["_sphinx/site.css"]
html_css_files = ["site.css"]
copybutton_selector = "div:not(.output) > div.highlight pre"
copybutton_exclude = ".gp, .go"  # the prompts and the output of an example
