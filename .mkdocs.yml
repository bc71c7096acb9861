site_name: pdmp_jax
theme: readthedocs
nav:
  - index.md
  - targets.md
  - polytopes.md
  - samplers.md
  - troubleshooting.md
  - jax.md
  - devices.md
  - exactness.md
  - method.md
  - examples.md
  - paper.md
  - benchmarks.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
