site_name: seqsim
site_description: Design, export and simulate diffusion MRI sequences
use_directory_urls: false  # so that site/index.html opens from a disk
exclude_docs: tools/
extra_css: [tables.css]

theme:
  name: material
  font: false  # the site needs no network
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/first-scan.md
  - How to:
      - how-to/shorten-te.md
      - how-to/multiband.md
      - how-to/planes.md
      - how-to/spiral.md
      - how-to/line-scan.md
      - how-to/schemes.md
      - how-to/optimizing.md
      - how-to/waveforms.md
      - how-to/oscillating.md
      - how-to/waveform-files.md
      - how-to/export.md
      - how-to/raw-data.md
      - how-to/fitting.md
      - how-to/simulating.md
      - how-to/phantoms.md
      - how-to/viewer.md
      - how-to/reports.md
      - how-to/explorer.md
      - how-to/teaching.md
      - how-to/scripts.md
      - how-to/python.md
      - how-to/clusters.md
      - how-to/parts.md
  - Explanation:
      - explanation/pulses.md
      - explanation/readouts.md
      - explanation/waveforms.md
      - explanation/pns.md
      - explanation/optimizing.md
      - explanation/physics.md
      - explanation/bloch.md
      - explanation/tissue.md
      - explanation/reconstruction.md
      - explanation/fitting.md
      - explanation/architecture.md
  - Reference:
      - reference/keys.md
      - reference/inputs.md
      - reference/commands.md
      - reference/api.md
      - reference/schemes.md
      - reference/files.md
      - reference/scanners.md
      - reference/encoding-measures.md
      - reference/raw-data.md
      - reference/fitting.md
      - reference/validation.md
      - reference/papers.md
      - reference/performance.md
