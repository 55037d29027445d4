site_name: distsens
site_description: Bayesian mixed models, with the priors that the answer hangs on
strict: true
use_directory_urls: false # so that the site can be read from disk
exclude_docs: /site/
hooks: [docs/site/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the pages load nothing from elsewhere
  palette: { primary: white, accent: blue }
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - tutorial.md
  - r.md
  - coming-from.md
  - How to:
      - how-to/crossed.md
      - how-to/zeros.md
      - how-to/conjoint.md
      - how-to/poststratification.md
      - how-to/referee.md
      - how-to/cluster.md
  - Models:
      - data.md
      - formulas.md
      - families.md
      - terms.md
      - curves.md
      - choice.md
      - econometrics.md
      - disease-maps.md
      - python-models.md
      - defaults.md
  - Answers:
      - verdict.md
      - effects.md
      - priors.md
      - comparison.md
  - Reference:
      - interface.md
      - api.md
      - jobs.md
      - results.md
      - glossary.md
  - Clusters:
      - clusters.md
      - shards.md
      - cluster/README.md
      - cluster/slurm.md
      - cluster/ray-jobs.md
      - cluster/kuberay/README.md
  - How it works:
      - methods.md
      - chains.md
      - benchmarks.md
      - validation.md
      - rejection-paper.md
      - papers.md
      - architecture.md
