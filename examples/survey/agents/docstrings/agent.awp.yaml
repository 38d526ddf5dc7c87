awp_agent: "1.0.0"
identity:
  id: docstrings
  role: analyst
  description: Counts the modules that say what they are for.
output:
  contract:
    documented_modules: {type: integer, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
