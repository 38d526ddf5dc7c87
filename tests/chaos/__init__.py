"""`make chaos`. The driver submits runs, the provider and the strikes harm them, and the judge counts breaches."""
