site_name: ctgrad
site_description: Differentiable CT reconstruction in PyTorch
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
hooks: [scripts/site_hooks.py]
extra_css: [site.css]
exclude_docs: __pycache__/

theme:
  name: material
  font: false   # nothing comes from the network
  features: [content.code.copy, navigation.footer, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

plugins:
  - search: {separator: '[\s\-,:=\[\]()"/`]+|\.(?!\d)'}
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["scripts/site_hooks.py:Examples"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true

nav:
  - Start: index.md
  - Tutorials:
      - tutorials.md
      - tutorials/first_reconstruction.md
      - tutorials/trained_priors.md
      - tutorials/lab_scan.md
      - tutorials/clinical_helix.md
      - tutorials/metal.md
      - tutorials/metal_dicom.md
      - tutorials/sparse_views.md
      - tutorials/low_dose.md
      - tutorials/beam_hardening.md
      - tutorials/spectral.md
      - tutorials/training.md
      - tutorials/unrolled_network.md
      - tutorials/own_operator.md
      - tutorials/calibration.md
      - tutorials/sweep.md
      - tutorials/large_volume.md
  - symptoms.md
  - coming_from.md
  - Your scans: [files.md, scanners.md, corrections.md, large_scans.md, runs.md, sweeps.md]
  - Methods:
      [priors.md, conventions.md, regularizers.md, metal.md, metal_images.md, few_views.md,
       fractional_tv.md, beam_hardening.md, spectral.md, published.md]
  - Your code: [training.md, layers.md, operators.md, own_code.md]
  - Speed: [backends.md, distributed.md]
  - Results:
      [results/priors.md, results/training.md, results/metal.md, results/few_views.md,
       results/fractional_tv.md, results/beam_hardening.md, results/spectral.md, results/corrections.md,
       results/scanners.md, benchmarks.md]
  - Reference:
      - api/geometry.md
      - api/reconstruction.md
      - api/regularizers.md
      - api/metal.md
      - api/extending.md
      - api/errors.md
      - api/ctgrad.operators.md
      - api/ctgrad.prox.md
      - api/ctgrad.physics.md
      - api/ctgrad.phantoms.md
      - api/ctgrad.scans.md
      - api/ctgrad.published.md
      - api/ctgrad.learning.md
      - api/ctgrad.metrics.md
  - Contributing: [contributing.md, architecture.md]
