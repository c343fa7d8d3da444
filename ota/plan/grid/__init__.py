"""Reference signals and data laid on the resource grid."""
