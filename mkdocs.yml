# `make docs` builds the manual into site/.
site_name: gridclear
site_description: >-
  Day-ahead electricity market clearing: economic dispatch, security-constrained unit commitment and
  locational marginal prices
strict: true
use_directory_urls: false
exclude_docs: tooling/
hooks: [docs/tooling/hooks.py]
watch: [README.md]
extra_css: [site.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # system fonts, so that the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/operator.md
      - tutorials/participant.md
      - tutorials/researcher.md
      - pypsa.md
  - The market:
      - formulation.md
      - market-rules.md
      - reserves.md
      - case-format.md
      - files.md
  - The solver:
      - solver.md
      - benchmarks.md
      - papers.md
      - compare.md
  - The service:
      - api.md
      - operations.md
      - deployment.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - glossary.md
      - architecture.md
