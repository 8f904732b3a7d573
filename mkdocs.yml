site_name: sigmajax
site_description: Parameter estimation in nonlinear state-space models, in JAX
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Contents: index.md
  - tutorial.md
  - choosing.md
  - Guides:
      - models.md
      - data.md
      - linear.md
      - equations.md
      - noise.md
      - estimation.md
      - after_a_fit.md
      - derivatives.md
      - random_effects.md
      - recipes.md
      - jax.md
      - precision.md
      - troubleshooting.md
  - Reference:
      - api.md
      - reference.md
      - glossary.md
      - performance.md
      - upgrading.md
  - Background:
      - gradients.md
      - paper.md
      - sources.md
      - architecture.md

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: [docs/hooks.py]
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
