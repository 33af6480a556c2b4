site_name: lipquant-dask
site_dir: build/site
strict: true
use_directory_urls: false  # so that the built pages also open from the disk
hooks: [docs/tools/hooks.py]
exclude_docs: tools/
not_in_nav: repository/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false  # The pages load nothing from other sites.
extra_css: [site.css]
markdown_extensions:
  - toc: {permalink: "#"}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
nav:
  - index.md
  - Tutorials:
      - A beam, in Python: repository/examples/tutorial.ipynb.md
      - tutorial/amplifier.md
  - How-to guides:
      - how-to/choose-a-method.md
      - how-to/certain-bounds.md
      - how-to/confidence.md
      - how-to/rare-failures.md
      - how-to/verdicts.md
      - how-to/designs.md
      - how-to/several.md
      - how-to/scenarios.md
      - how-to/shortfall.md
      - how-to/gradients.md
      - how-to/programs.md
      - how-to/by-hand.md
      - how-to/resume.md
      - how-to/dask.md
      - how-to/submit.md
      - how-to/batch-systems.md
      - how-to/kubernetes.md
  - Reference:
      - reference/glossary.md
      - reference/api.md
      - reference/commands.md
      - reference/results.md
      - reference/distributions.md
      - reference/formulas.md
      - reference/studies.md
      - reference/models.md
      - reference/journals.md
      - reference/failed-calls.md
      - reference/clusters.md
      - reference/file-formats.md
      - benchmarks.md
      - repository/CHANGELOG.md
  - Explanation:
      - explanation/guarantees.md
      - explanation/level-method.md
      - explanation/envelope-method.md
      - explanation/sampling-method.md
      - explanation/kriging.md
      - explanation/designs.md
      - explanation/proofs.md
      - architecture.md
