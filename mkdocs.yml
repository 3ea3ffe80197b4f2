site_name: xar_uq
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials: [tutorials/blend.md, tutorials/storms.md, tutorials/map.md]
  - How-to guides:
      - archives.md
      - fitting.md
      - forecasts.md
      - scenarios.md
      - reports.md
      - daily.md
      - ensemble.md
      - grid.md
      - roles.md
      - data.md
      - plugins.md
  - Explanation: [method.md, benchmarks.md, alternatives.md]
  - Reference: [api.md, format.md, contributing.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            heading_level: 3
