# `make docs` builds this. MkDocs wants its configuration outside the top of docs_dir.
site_name: jaxeq
site_description: Fast, differentiable turbo equalization in JAX
docs_dir: ..
site_dir: ../../build/site
exclude_docs: /site/*
use_directory_urls: false # a page and its images stay side by side, as in the repository
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Conventions: conventions.md
  - Simulation:
      - sweeps.md
      - deep-curves.md
      - rates.md
      - figures.md
      - files.md
      - output-folders.md
  - Measured signals:
      - captures.md
      - capture-model.md
      - recordings.md
      - waveforms.md
      - own-waveform.md
      - other-tools.md
  - Channels:
      - estimation.md
      - Antennas and backplanes: channels.md
      - Several streams: streams.md
      - links.md
      - long-channels.md
  - Receivers:
      - paper.md
      - shortened.md
      - tuning.md
      - extending.md
  - results.md
  - performance.md
  - accelerators.md
  - Notebooks: [] # filled by pages.py
  - upgrading.md
  - reference.md
  - API: [] # filled by api.py
  - architecture.md

theme:
  name: material
  font: false # no web fonts
  icon:
    logo: material/sine-wave
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: { icon: material/weather-sunny, name: Light }
  features: [content.code.copy, navigation.footer, search.highlight]
extra_css: [style.css]

markdown_extensions:
  - attr_list
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub

hooks: [api.py, pages.py]
plugins:
  - search:
      separator: '[\s\-.,:;=()\[\]"`/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [docstrings.py]
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_root_full_path: false
            show_symbol_type_heading: true
            show_bases: false
            show_labels: false
            show_source: false
            members_order: source
