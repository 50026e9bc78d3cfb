"""The evaluation layer: the expectations that a step needs, by the thin, sampled or tiled path."""
