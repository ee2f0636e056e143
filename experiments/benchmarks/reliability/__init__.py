"""False successes and failures on seeded fits."""
