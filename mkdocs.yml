site_name: xar_uq
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials: [tutorials/forecaster.md, tutorials/physicist.md]
  - Guide:
      - options.md
      - fitting.md
      - forecasts.md
      - reports.md
      - daily.md
      - scenarios.md
      - maps.md
      - data.md
      - ensemble.md
      - grid.md
      - examples.md
  - Reference: [method.md, api.md, plugins.md, format.md, benchmarks.md, alternatives.md]
  - contributing.md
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
