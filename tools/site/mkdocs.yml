# The manual as a site: `python tools/dev.py docs`. Nothing in it comes from the network.
site_name: streamqt
docs_dir: ../../docs
site_dir: ../../build/site
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra:
  generator: false
extra_css: [site.css]

markdown_extensions:
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as a forge gives the plain Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-.,:=()"]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [hooks.py:Meanings]
            docstring_style: null
            group_by_category: false
            inherited_members: true
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# The order of the pages is that of docs/index.md: see hooks.py.
