site_name: jaxdeim
exclude_docs: formulas.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - idea.md
  - Factorization: [tutorials/large.md, method.md, scaling.md, performance/factorization.md]
  - Tangents: [tutorials/tangents.md, tutorials/design.md, tangents.md, performance/tangents.md]
  - Reduced-order models: [tutorials/rom.md, tutorials/steady.md, rom.md, latents.md, performance/roms.md]
  - Sensors and trackers:
      - tutorials/sensors.md
      - tutorials/tracking.md
      - sensors.md
      - tracking.md
      - field.md
      - files.md
      - fitting.md
      - performance/sensors.md
  - Reference: [api.md, saving.md, performance/index.md, migrating.md, paper.md]
hooks: [docs/formulas.py]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
