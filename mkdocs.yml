site_name: torchbm
site_description: Exact Boltzmann machines and fast samplers for Ising models with many-spin terms
copyright: The torchbm contributors, under the MIT licence
use_directory_urls: false  # so that site/index.html opens from the disk

theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette: { primary: indigo }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: { warnings: false, returns_multiple_items: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - A trained RBM and the exact one: tutorials/learning.md
      - A model inside a network: tutorials/layer.md
      - Four samplers beside the truth: tutorials/samplers.md
      - A phase transition: tutorials/transition.md
      - A hard instance from a file: tutorials/instance.md
      - Potts models and sequences: tutorials/sequences.md
      - An alloy: tutorials/alloy.md
      - Gallery: gallery.md
  - Manual:
      - interface.md
      - pitfalls.md
      - samplers.md
      - observables.md
      - hard-models.md
      - disorder.md
      - potts.md
      - alloys.md
      - vectors.md
      - data.md
      - inference.md
      - learning.md
      - comparison.md
      - discovery.md
      - lightning.md
      - files.md
      - storage.md
  - Background:
      - method.md
      - paper.md
      - performance.md
      - accuracy.md
      - architecture.md
      - extending.md
  - API reference:
      - api/models.md
      - api/sampling.md
      - api/learning.md
      - api/others.md
