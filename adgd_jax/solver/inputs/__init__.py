"""What users pass, made into one problem: arguments, models, bounds and gradients."""
