site_name: spsel
strict: true
theme:
  name: material
  font: false  # so that the site asks no other server for anything
  features: [navigation.sections, content.code.copy]
hooks: [.ci/site_hooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^(terms|is_unequal|labels|limits|network|to_list)$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - choosing.md
      - effects.md
      - panels.md
      - networks.md
      - outcomes.md
      - trust.md
      - normality.md
      - warnings.md
      - tables.md
      - stata-and-r.md
  - To look up:
      - data.md
      - results.md
      - reference.md
      - simulation.md
      - api.md
  - Behind it:
      - methods.md
      - evidence.md
      - contributing.md
      - CHANGELOG.md
