# pip install ".[docs]" && mkdocs serve
site_name: mpecblp
site_description: Berry–Levinsohn–Pakes demand estimation by MPEC and NFXP
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
use_directory_urls: false  # so that the pages also open from a folder

theme:
  name: material
  font: false  # or the pages would load fonts from outside
  icon: {logo: material/chart-bell-curve-cumulative}
  palette: {primary: blue grey, accent: indigo}
  features: [navigation.tabs, navigation.footer, content.code.copy]
extra: {generator: false}
extra_css: [site.css]
hooks: [scripts/site_hooks.py]

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

plugins:
  - search
  - mkdocstrings:
      custom_templates: scripts/site_templates
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            extensions: [griffe_inherited_docstrings]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/logit.md
      - tutorials/mpec-and-nfxp.md
      - tutorials/large-market.md
      - tutorials/surveys.md
      - tutorials/merger.md
  - How to:
      - Read data: data.md
      - Choose instruments: instruments.md
      - Describe consumers: agents.md
      - Use model files and the command: model-file.md
      - Add surveys: surveys.md
      - Add moments on the errors: error-moments.md
      - Impose restrictions: restrictions.md
      - Run counterfactuals: counterfactuals.md
      - Calibrate and review a merger: mergers.md
      - Model and test conduct: conduct.md
      - Make tables and save fits: output.md
      - Come from Stata or PyBLP: stata-and-pyblp.md
  - Methods:
      - model.md
      - estimation.md
      - integration.md
      - inference.md
      - weak-instruments.md
      - likelihood.md
      - bayesian.md
      - dynamic.md
  - Evidence:
      - performance.md
      - experiments.md
  - Reference:
      - reference.md
      - api/declarations.md
      - api/models.md
      - api/fit.md
      - api/results.md
      - formats.md
      - kernels.md
      - limits.md
      - platforms.md
      - architecture.md
