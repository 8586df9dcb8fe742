site_name: hydrojax
site_description: A differentiable simulator of water distribution networks
site_dir: build/site
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Getting started: index.md
  - Coming from EPANET, WNTR or EPyT: coming-from.md
  - How to:
      - Read, write and build networks: files.md
      - Simulate: simulating.md
      - Ask what if: what-if.md
      - Take derivatives: derivatives.md
      - Read logger data: observations.md
      - Calibrate: calibration.md
      - Locate leaks and place loggers: locating.md
      - Size pipes and schedule pumps: design.md
      - Get a sensitivity matrix: sensitivities.md
      - Sweep scenarios: sweeps.md
      - Use a GPU or a cluster: scaling.md
      - Analyse stability and control: analysis.md
      - Draw and report: pictures.md
  - Reference:
      - Command line: command-line.md
      - Parameters: parameters.md
      - Results: results.md
      - Compiling and the cache: compiling.md
      - Limits and errors: limits.md
      - API: api.md
  - Background:
      - The model: model.md
      - Validation: validation.md
      - The paper: paper.md
      - Performance: performance.md
      - Architecture: architecture.md
