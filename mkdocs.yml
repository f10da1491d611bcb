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
extra_css:
  - tables.css
hooks:
  - docs/lessons.py
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  lessons/*_solutions.md
nav:
  - Start:
      - Quick start: index.md
      - Which model?: choosing.md
      - Formulas: formulas.md
  - Lessons:
      - Teaching with semivary: teaching.md
      - lessons/0_introduction.md
      - lessons/1_shared_curves.md
      - lessons/2_selection.md
      - lessons/3_clusters.md
      - lessons/4_panel.md
      - lessons/5_subgroups.md
      - lessons/6_smoothing.md
      - lessons/7_false_variation.md
  - How to:
      - Time series: time-series.md
      - Seasons: seasons.md
      - Forecasts: forecasts.md
      - Repeated measures: clusters.md
      - Classes of subjects: classes.md
      - Fixed effects and instruments: fixed-effects.md
      - Surveys, weights and imputations: surveys.md
      - Times to an event: survival.md
      - Maps, and two indexes: maps.md
      - Many covariates: many-covariates.md
      - Choose a family: responses.md
      - What works with what: compatibility.md
      - Interpret a fit: interpreting.md
      - Compare groups and models: comparing.md
      - Check a fit: checking.md
      - Report a result: reporting.md
  - Models:
      - vcm: vcm.md
      - sparse_vcm: sparse_vcm.md
      - grouped_vcm: grouped_vcm.md
      - panel_vcam: panel_vcam.md
      - subgroup_aplm: subgroup_aplm.md
  - Methods:
      - Smoothing: smoothing.md
      - Correlated and uneven noise: noise.md
      - Random effects: cluster-method.md
      - Tests and bands: inference.md
      - Searching for structure: searches.md
      - Intervals after selection: selection.md
      - Groups of units in a panel: panel-method.md
      - Subgroups: subgroup-method.md
  - Evidence:
      - Accuracy: accuracy.md
      - Calibration: calibration.md
      - Recovery of structure: recovery.md
      - Speed: speed.md
      - Effects and comparisons: evidence/questions.md
      - Time series: evidence/time.md
      - Clusters, fixed effects and surveys: evidence/clusters.md
      - Times to an event: evidence/survival.md
      - Maps: evidence/maps.md
      - Families: evidence/families.md
      - Panels: evidence/panels.md
      - Subgroups: evidence/subgroups.md
  - Replication:
      - Rerunning the papers: replication.md
      - Shared curves: replications/homogeneity.md
      - Selection: replications/selection.md
      - Clusters: replications/clustered.md
      - Panels: replications/panel.md
      - Subgroups: replications/subgroups.md
  - Reference:
      - Datasets: datasets.md
      - Reading files: files.md
      - Saving models: saving.md
      - The command: command.md
      - Coming from R or statsmodels: coming-from.md
      - API: api.md
      - Architecture: architecture.md
