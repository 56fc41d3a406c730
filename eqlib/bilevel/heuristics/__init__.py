"""The stages that look for good points, and the proof that a point is locally best."""
