"""Run folders, recordings, exports, plots, the report and the live view."""
