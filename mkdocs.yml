site_name: graal_jax
site_description: Convex minimisation in JAX and Optax with no stepsize to tune and no line search
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: hooks/
extra_css: [styles/tables.css]
watch: [README.md, graal_jax]

nav:
  - Home: index.md
  - Guide:
      - choosing.md
      - drivers.md
      - stopping.md
      - sweeps.md
      - prox.md
      - constraints.md
      - derivatives.md
      - optax.md
      - storage.md
      - To look up:
          - recipes.md
          - moving.md
          - problems.md
          - command-line.md
          - api.md
  - Internals:
      - Algorithms:
          - methods.md
          - proximal-graal.md
          - theory.md
          - lbfgs.md
          - The guarantee: guarantee.md
          - fast-graal.md
          - check.md
          - multipliers.md
          - The linear solve: linear-solve.md
          - numerics.md
      - Measurements:
          - benchmarks.md
          - experiments.md
      - The code:
          - execution.md
          - formats.md
          - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site fetches nothing from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks:
  - docs/hooks/formulas.py
  - docs/hooks/reference.py
  - docs/hooks/repository.py

plugins:
  # Underscores and dots separate words too, so that "lasso" finds `gj.prox.group_lasso`.
  - search: { separator: '[\s\-_.,:=()\[\]]+' }
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_(?!_call__$)", "!^tree_(un)?flatten$"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
