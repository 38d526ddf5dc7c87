awp_agent: "1.0.0"
identity:
  id: finder
  role: locator
  description: Finds the tree and counts its Python files.
output:
  contract:
    root: {type: string, required: true}
    files: {type: integer, required: true}
    confidence: {type: number, minimum: 0, maximum: 1, required: true}
