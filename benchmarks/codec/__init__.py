"""The codec alone, timed beside a plain copy and its rivals."""
