"""Many fits in one call: of groups, markers, subgroups or imputed tables."""
