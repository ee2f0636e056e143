"""Every public call, plain and transformed, first and warm, beside its peer."""
