site_name: twcm_jax
site_description: Joint distributions of angles in JAX
site_dir: build/site
use_directory_urls: false # so that the pages also open straight from the disk

theme:
  name: material
  font: false # the reader's own fonts, so that nothing is fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  icon: { logo: material/chart-arc }
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: teal }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal }
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            # Docstrings leave types to the signatures, and may describe several arguments at once.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - Which model do I want?: which-model.md
      - The command: command-line.md
      - Reading files: files.md
  - Fit and check:
      - Fitting: fitting.md
      - Marginals: marginals.md
      - Copulas: copulas.md
      - Choosing a model: selection.md
      - Standard errors: uncertainty.md
      - Prediction and goodness of fit: conditionals.md
      - Plots: plots.md
      - Saving a model: saved-models.md
      - Speed and memory: performance.md
  - Other models:
      - Mixtures: mixtures.md
      - The best density: density.md
      - Time series: time-series.md
      - Skewness and nonparametric marginals: extensions.md
  - With other libraries:
      - Networks: networks.md
      - Training by gradients: training.md
      - Modes and temperature: decoding.md
      - Bayesian fitting: bayes.md
      - NumPyro: numpyro.md
      - TensorFlow Probability: tfp.md
  - Background:
      - The model: model.md
      - The paper's comparison: paper.md
      - Coming from R: from-r.md
  - Measurements:
      - Held-out likelihood: measurements/held-out.md
      - Speed: measurements/speed.md
      - Folding: measurements/folding.md
      - Coverage of intervals: measurements/coverage.md
      - Tests and predictions: measurements/checks.md
      - Series and extensions: measurements/other-models.md
      - The paper's Table 1: measurements/table-1.md
      - Networks: measurements/networks.md
      - Bayesian fitting: measurements/bayes.md
  - Reference:
      - Overview: api.md
      - Fitting: reference/fit.md
      - Judging a fit: reference/judge.md
      - Models: reference/models.md
      - Copulas: reference/copula-families.md
      - Marginals: reference/marginal-families.md
      - Series: reference/series.md
      - Data and files: reference/data.md
      - Networks: reference/head.md
      - Plots: reference/plot.md
      - NumPyro and TFP: reference/adapters.md
