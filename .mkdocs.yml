site_name: kantoropt
site_description: Least-dissipation protocols in stochastic thermodynamics, with a verifiable bracket on the optimum
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - manual.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Kinds of control:
      - A whole potential: protocols.md
      - A few knobs: knobs.md
      - Discrete states: states.md
  - Guides:
      - Certifying and checking: certify.md
      - Tables and samples: data.md
      - Plots and reports: reports.md
      - Sweeps: sweeps.md
  - Reference:
      - Problem files: problem-files.md
      - Command line: command-line.md
      - Python API: api.md
      - Saved results: result-files.md
      - Limits: limits.md
      - Glossary: glossary.md
  - Method:
      - The verified bracket: proof.md
      - The estimated bracket: method.md
      - The paper's figures: paper.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - Engines:
      - One dimension: engines/line.md
      - Affine: engines/affine.md
      - Linear: engines/linear.md
      - Entropic: engines/entropic.md
      - Slices: engines/slices.md
      - Coupling: engines/coupling.md
