site_name: jaxgreeks
site_description: Prices and Greeks of firms that hold each other's equity and debt
strict: true
use_directory_urls: false  # so that site/index.html opens without a server

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site

extra_css: [site.css]

exclude_docs: |
  /build_site.py
  __pycache__/
hooks:
  - docs/build_site.py

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/build_site.py:SphinxRoles]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Home: index.md
  - The engine:
      - Derivatives: derivatives.md
      - Sampling: sampling.md
      - Contracts: contracts.md
      - Hedging: hedging.md
      - Calibration: calibration.md
      - Jumps and factors: markets.md
      - Several dates: several-dates.md
      - Generated networks: networks.md
      - Sweeps: sweeps.md
  - A banking system:
      - From a spreadsheet to a conclusion: tutorial.md
      - Choosing the assumptions: assumptions.md
      - Who is systemic: systemic.md
      - Stress tests: stress.md
      - Capital: capital.md
      - Input files: files.md
      - Studies: studies.md
      - Example files: examples/README.md
      - Command line: command-line.md
  - Understand:
      - The model: model.md
      - The main formulas: formulas.md
      - The paper: paper.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - Look up:
      - The interface at a glance: reference.md
      - Functions and classes: api.md
