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
nav:
  - index.md
  - conventions.md
  - How to: [learning.md, images.md, meshes.md, views.md, augmentation.md, overlap.md, fitting.md, alignment.md, refining.md, geometry.md, pytorch.md, migrating.md]
  - examples.md
  - Reference: [api.md, performance.md, accuracy.md, mathematics.md, limits.md, upgrading.md, architecture.md]
