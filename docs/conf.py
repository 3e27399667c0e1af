"""Sphinx settings. The manual builds without a network."""

import sys
from pathlib import Path

import pymor_fta

sys.path.insert(0, str(Path(__file__).parent))

project = 'pymor-fta'
author = 'The pymor-fta developers'
copyright = author
release = version = pymor_fta.__version__

extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.napoleon', 'record_tables']
exclude_patterns = ['_build']
html_theme = 'furo'
html_title = f'{project} {release}'

myst_enable_extensions = ['dollarmath']
myst_heading_anchors = 3

# Docstrings put code between single backticks.
default_role = 'literal'
add_module_names = False
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
autodoc_preserve_defaults = True
# pyMOR's docstrings use substitutions that only its own manual defines.
autodoc_inherit_docstrings = False
autodoc_default_options = {'members': True}
napoleon_google_docstring = False
napoleon_attr_annotations = False
napoleon_use_param = False
# Napoleon's own Attributes section cannot take several names on a line.
napoleon_custom_sections = [('Attributes', 'params_style')]
