site_name: semivary
theme:
  name: readthedocs
  highlightjs: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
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
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Quick start: index.md
  - Which model?: choosing.md
  - Formulas: formulas.md
  - Models:
      - vcm: vcm.md
      - vcm with clusters: clusters.md
      - sparse_vcm: sparse_vcm.md
      - grouped_vcm: grouped_vcm.md
      - panel_vcam: panel_vcam.md
      - subgroup_aplm: subgroup_aplm.md
  - After the fit:
      - Interpreting a fit: interpreting.md
      - Comparing groups and models: comparing.md
      - Checking a fit: checking.md
      - Tables, plots and scikit-learn: reporting.md
  - Using it:
      - Correlated and uneven noise: noise.md
      - Inference: inference.md
      - Intervals after selection: selection.md
      - Datasets and files: datasets.md
      - Saving models: saving.md
      - The command: command.md
      - Coming from R or statsmodels: coming-from.md
  - Evidence:
      - Replication: replication.md
      - Speed: speed.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md
