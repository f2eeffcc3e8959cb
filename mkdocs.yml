site_name: torchsosp
site_description: PyTorch optimizers that train under constraints
use_directory_urls: false # so that site/index.html also works without a server
hooks: [scripts/documentation/hooks.py]
watch: [README.md, CONTRIBUTING.md, examples, torchsosp]
extra_css: [site.css]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - migrating.md
      - troubleshooting.md
  - Guide:
      - constraints.md
      - optimizers.md
      - own-optimizer.md
      - Residual losses: residuals.md
      - Feasible answers: feasible.md
      - certificate.md
      - unseen-data.md
      - Loops and frameworks: integrations.md
      - extending.md
  - Gallery: gallery.md
  - Reference: # the hook adds a page for each export
      - All names: reference.md
  - Evidence:
      - benchmarks.md
      - The papers: papers.md
  - Internals:
      - minibatch.md
      - architecture.md
      - Contributing: contributing.md

# These are warnings, and scripts/docs makes each warning an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light mode }

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on a git host.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      custom_templates: scripts/documentation/templates
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # never import the package
            docstring_section_style: list
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            extensions: [scripts/documentation/docstrings.py]
            filters: ["!^_", "!^profile_hook_step$"] # the second is a hook for torch alone
            heading_level: 1
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false # most are not public
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
