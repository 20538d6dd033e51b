site_name: torchpersp
theme:
  name: material
  font: false
  features: [content.code.copy]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
nav:
  - index.md
  - conventions.md
  - How to: [learning.md, images.md, augmentation.md, overlap.md, fitting.md, geometry.md, alignment.md, examples.md, pytorch.md, migrating.md]
  - Reference: [api.md, performance.md, mathematics.md, limits.md, architecture.md]
