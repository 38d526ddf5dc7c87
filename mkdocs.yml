# The manual's site. `make docs` builds it into site/ with Zensical, which reads MkDocs's format,
# and fails on a broken link or anchor.
site_name: awp-celery
strict: true
use_directory_urls: false
exclude_docs: |
  generator/
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [site.css]

plugins: [search]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors are then spelt as on a Git host, so one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Tutorial: tutorial/index.md
  - How to:
      - how-to/existing-agent.md
      - how-to/cap-spending.md
      - how-to/ask-a-person.md
      - how-to/side-effects.md
      - how-to/local-model.md
      - how-to/web-service.md
      - how-to/schedule.md
      - how-to/test-a-workflow.md
      - how-to/find-a-failure.md
      - how-to/improve.md
      - how-to/deploy.md
      - how-to/upgrade.md
  - Reference:
      - reference/workflow-keys.md
      - reference/agent-keys.md
      - reference/suite-keys.md
      - reference/commands.md
      - reference/settings.md
      - reference/routes.md
      - reference/python-api.md
      - reference/events.md
      - reference/reasons.md
      - Writing workflows:
          - reference/python.md
          - reference/workflows.md
          - reference/nodes.md
          - reference/tools.md
          - reference/any-agent.md
          - reference/executors.md
          - reference/validation.md
          - reference/testing.md
          - reference/debugging.md
      - Agents that lead:
          - reference/coordination.md
          - reference/delegation.md
          - reference/gates.md
          - reference/shared-memory.md
          - reference/messages.md
      - Models:
          - reference/models.md
          - reference/model-calls.md
          - reference/conversations.md
          - reference/retries.md
      - Running:
          - reference/running.md
          - reference/operations.md
          - reference/http-api.md
          - reference/console.md
          - reference/celery.md
          - reference/observing.md
          - reference/limits.md
          - reference/spend.md
          - reference/archive.md
          - reference/tenants.md
      - AWP:
          - reference/awp-compatibility.md
          - reference/adapter.md
  - Explanation:
      - explanation/how-it-works.md
      - explanation/guarantees.md
      - explanation/budgets.md
      - explanation/security.md
      - explanation/performance.md
      - explanation/glossary.md
