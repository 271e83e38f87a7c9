# The manual as a site: `mkdocs build --strict`, or `mkdocs serve`. docs/hooks.py adds the front page and the menu.
site_name: Ecotone
site_dir: build/site
use_directory_urls: false # so that it can be read from the disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, fem]

theme:
  name: readthedocs
  highlightjs: false # it would be fetched; Pygments colours the code instead

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [fem]
          options:
            allow_inspection: false # read the source, and so never start DOLFINx
            filters: ["!^_", "!^(changed|evaluated|mistakes)$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
