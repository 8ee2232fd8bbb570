site_name: nltgcr-torch
theme: readthedocs

nav:
  - index.md
  - tutorial.md
  - gpu.md
  - troubleshooting.md
  - optimizer.md
  - window.md
  - default.md
  - solvers.md
  - algorithms.md
  - api.md
  - benchmarks.md
  - Results:
      - results.md
      - results/networks.md
      - results/algorithm.md
      - results/tasks.md
      - results/cost.md
      - results/solvers.md
      - results/claims.md

validation: # with --strict, each of these fails the build
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            docstring_options:
              returns_multiple_items: false
