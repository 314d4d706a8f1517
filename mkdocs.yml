# The manual as a site. scripts/docs builds it.
site_name: dsfusion
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - gen-files:
      scripts: [scripts/reference.py]
  - mkdocstrings:
      handlers:
        python:
          paths: [., jobs]
          options:
            docstring_style: numpy
            # tests/test_docstrings.py checks the parameters, also of named tuples, whose fields this cannot see.
            docstring_options: {warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/images.md
      - tutorials/votes.md
      - tutorials/recordings.md
  - ideas.md
  - Jobs:
      - running.md
      - inspect.md
      - tables.md
      - match.md
      - match-tables.md
      - library.md
      - match-scale.md
      - combine.md
      - votes.md
      - qrs.md
      - simulate.md
      - features.md
      - heart-features.md
      - compare.md
      - classify.md
      - predict.md
      - pipelines.md
  - Topics:
      - recordings.md
      - manifests.md
      - beliefs.md
      - individuals.md
      - clusters.md
      - hadoop.md
      - sizing.md
      - studies.md
      - methods.md
      - benchmarks.md
  - Reference:
      - reference/commands.md
      - reference/core.md
      - reference/jobs.md
  - development.md
