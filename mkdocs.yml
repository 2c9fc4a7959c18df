site_name: jaxmor
site_description: Model reduction of second-order systems with initial conditions, in JAX
use_directory_urls: false # so that site/index.html can be browsed without a server
exclude_docs: /tools/
hooks: [docs/tools/reference.py]
watch: [jaxmor]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Reducing:
      - The method: method.md
      - Choosing: choosing.md
      - A frequency band: band.md
      - Damping ratios: damping.md
      - First-order balanced truncation: state.md
      - Tuning: tuning.md
      - Sparse models: sparse.md
      - Design optimisation: design.md
      - Supports and structure: analysis.md
      - Free and massless structures: structures.md
      - Constraints: constraints.md
      - Limits: limits.md
  - Using models:
      - Modes: modes.md
      - Simulation: simulation.md
      - Persistent inputs: lasting.md
      - Transformations: transformations.md
      - GPUs: gpus.md
      - Sweeps: sweeps.md
      - Files: files.md
      - Exports: exports.md
      - Saving: saving.md
      - Pictures: plots.md
      - The command: command.md
  - Reference:
      - Overview: api.md
      - Systems: reference/systems.md
      - Reduction: reference/reduction.md
      - Solvers: reference/solvers.md
      - Analysis: reference/analysis.md
      - Tuning: reference/tuning.md
      - Design: reference/design.md
      - Files: reference/files.md
      - Pictures: reference/plots.md
      - Errors: reference/errors.md
  - The project:
      - Benchmarks: benchmarks.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/reference.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # Arguments may share a line. tests/test_docs.py checks their names.
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
