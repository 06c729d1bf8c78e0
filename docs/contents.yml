# The order of the site's pages. The build fails if a page is left out.
root: README
subtrees:
  - caption: Start here
    entries:
      - file: docs/getting-started
      - file: docs/report
  - caption: Bring your data
    entries:
      - file: docs/your-own-study
      - file: docs/life-cycles
      - file: docs/hatcheries
      - file: docs/populations
      - file: docs/surveys
  - caption: Ask your question
    entries:
      - file: docs/questions
      - file: docs/trust
      - file: docs/posterior
      - file: docs/entrainment
      - file: docs/individual
      - file: docs/batches
      - file: docs/marginalize
  - caption: Notebooks
    entries:
      - file: notebooks/1_delta_smelt
      - file: notebooks/2_your_own_study
      - file: notebooks/3_how_far_to_trust
      - file: notebooks/4_batch_fits
      - file: notebooks/5_entrainment
      - file: notebooks/6_surveys
      - file: notebooks/7_individual
      - file: notebooks/8_salmon
      - file: notebooks/9_a_managers_questions
  - caption: How it works
    entries:
      - file: docs/model
      - file: docs/method
      - file: docs/trust-methods
      - file: docs/validation
      - file: docs/performance
      - file: docs/entrainment-methods
      - file: docs/surveys-methods
      - file: docs/individual-methods
  - caption: Reference
    entries:
      - file: docs/study-file
      - file: docs/saved-results
      - file: docs/api
      - file: docs/api-entrainment
      - file: docs/api-surveys
      - file: docs/api-individual
      - file: docs/contributing
