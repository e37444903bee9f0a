site_name: jaxcnd
site_description: Canonical noise, private tests and differentiable accounting, in JAX
# Links that name a file also work when the site is opened from a folder, with no server.
use_directory_urls: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Noise:
      - guide.md
      - choosing.md
      - releases.md
  - Inference:
      - inference.md
      - tables.md
      - published.md
      - planning.md
      - recipes.md
      - repro.md
      - simulation.md
      - devices.md
  - Accounting and training:
      - accounting.md
      - mechanisms.md
      - training.md
      - transformations.md
      - budgets.md
      - storing.md
  - Background:
      - accuracy.md
      - benchmarks.md
      - methods.md
      - study.md
      - architecture.md
  - Glossary: glossary.md
  - Reference:
      - Conventions: api.md
      - reference/jaxcnd.md
      - reference/stats.md
      - reference/comparators.md
      - reference/accounting.md
      - reference/training.md
      - reference/montecarlo.md
      - reference/audit.md
      - reference/kernels.md
      - reference/plot.md
      - reference/numpyro.md
      - reference/cli.md

validation:
  nav:
    omitted_files: warn
  links:
    anchors: warn
    # A page may link to a file outside docs/. tests/test_docs.py checks that every file exists.
    not_found: info

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

watch: [jaxcnd]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_toc_entry: false
            summary: {classes: true, functions: true}
            # These would show private names.
            show_attribute_values: false
            show_bases: false
            show_source: false
