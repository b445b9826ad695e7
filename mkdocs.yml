site_name: jaxopt_lite
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Choosing a method: methods.md
  - Problems:
      - smooth.md
      - nonsmooth.md
      - prox-and-sets.md
      - stochastic.md
      - least-squares.md
      - equations.md
      - convex-programs.md
      - convex-methods.md
      - constraints.md
      - constrained-methods.md
  - Using solvers:
      - stopping.md
      - seeing.md
      - differentiating.md
      - batching.md
      - own-method.md
  - gallery.md
  - performance.md
  - migrating.md
  - api.md
  - architecture.md
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/api_hook.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            heading_level: 4
            docstring_section_style: list
