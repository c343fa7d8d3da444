"""The experiment schema, its loader and the presets."""
