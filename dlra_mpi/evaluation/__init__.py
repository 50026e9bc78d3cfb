"""The evaluation layer: the expectations that a step needs, for each structure of model."""
