site_name: kantoropt
site_description: Least-dissipation protocols for a Brownian particle, with a proved bracket on the optimum
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Guides:
      - Certifying and checking: certify.md
      - Protocols: protocols.md
      - Tables and samples: data.md
      - Plots and reports: reports.md
      - Sweeps: sweeps.md
      - A few knobs: knobs.md
      - Discrete states: states.md
  - Reference:
      - Problem files: problem-files.md
      - Command line: command-line.md
      - Python API: api.md
      - Saved results: result-files.md
      - Limits: limits.md
  - Method:
      - The verified bracket: proof.md
      - The estimated bracket: method.md
      - One dimension: engines/line.md
      - Affine: engines/affine.md
      - Linear: engines/linear.md
      - Entropic: engines/entropic.md
      - Slices: engines/slices.md
      - Coupling: engines/coupling.md
      - The paper's figures: paper.md
      - Benchmarks: benchmarks.md
  - Architecture: architecture.md
