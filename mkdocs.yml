site_name: torchsketchridge
site_description: Fast, checked ridge regression for wide data, in PyTorch
nav:
  - Overview: index.md
  - Choosing a model: models.md
  - Choosing a solver: solvers.md
  - Choosing alpha: alpha.md
  - Covariates, bands and REML: penalties.md
  - Missing values: missing.md
  - Kernels and kinships: gram.md
  - The head: head.md
  - Recipes: recipes.md
  - Storage: storage.md
  - Devices: devices.md
  - Limits, memory and threads: limits.md
  - scikit-learn: sklearn.md
  - Troubleshooting: troubleshooting.md
  - The method: method.md
  - Theory: theory.md
  - The paper's experiments: paper.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Contributing: contributing.md
markdown_extensions: [tables, fenced_code]
validation: { anchors: warn }
theme: { name: readthedocs }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(extra_repr|list_attempts|is_estimator|may_factorise|may_iterate)$"]
