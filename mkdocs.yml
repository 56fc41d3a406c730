site_name: eqlib
site_description: Declare market agents in Pyomo; derive, solve and certify their equilibrium.
use_directory_urls: false  # Links then work in a built site opened from disk.

nav:
  - Home: index.md
  - Tutorial: []  # The lessons in examples/, listed by docs/hooks/lessons.py.
  - How-to:
      - Declare a model: modelling.md
      - Choose a method: choosing.md
      - One leader (MPEC): leaders.md
      - Several leaders (EPEC): several-leaders.md
      - More than two stages: stages.md
      - Discrete games: discrete-games.md
      - Kinks, risk and curved demand: kinks-and-risk.md
      - Lumpy plants and their prices: lumpy.md
      - A gallery of published models: gallery.md
      - Explain a result: explaining.md
      - A planner's model as a market: planners.md
      - PyPSA and MATPOWER: your-system.md
      - Measure market power: market-power.md
      - Oligopoly, mergers and zones: oligopoly.md
      - A strategic storage owner: strategic-storage.md
      - The papers' agents: agents.md
      - Devices and networks: building-blocks.md
      - A year of hours: long-horizons.md
      - Clear by ADMM: admm.md
      - Sweep parameters: sweeps.md
      - Come from GAMS or Julia: translating.md
  - Explanation:
      - Methods and the certificate: methods.md
      - How the searches work: search.md
      - Solvers: solvers.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Studies:
      - Multi-energy: studies/multi-energy.md
      - Hub bidding: studies/hub-bidding.md
      - Hub rivalry: studies/hub-rivalry.md
      - Hub sharing: studies/hub-sharing.md
      - Regional trading: studies/regional-trading.md
  - Reference:
      - API at a glance: api.md
      - eqlib: reference/eqlib.md
      - eqmodels: reference/eqmodels.md
      - Studies and cases: reference/studies.md
      - Command line: command-line.md
      - Case format: case-format.md
      - Glossary: glossary.md
      - Contributing: CONTRIBUTING.md
      - Licence: LICENSE.md
      - Notices: NOTICE.md

theme:
  name: material
  font: false  # No web fonts: the site needs no network.
  icon:
    logo: material/scale-balance
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
    - toc.follow
extra_css: [site.css]

exclude_docs: hooks/
watch: [README.md, examples, eqlib, models]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/hooks/api_coverage.py
  - docs/hooks/lessons.py
  - docs/hooks/links.py
  - docs/hooks/mathml.py

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - {name: output, class: output}

plugins:
  - search:
      separator: '[\s\-.,:()\[\]=`/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [., models, solvers]
          options:
            extensions: [dataclasses, docs/hooks/runtime_names.py]
            docstring_style: google
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 88
            preload_modules: [eqsolvers]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
