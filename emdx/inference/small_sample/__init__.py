"""The rules by which the default intervals allow for small samples. `docs/methods/intervals.md` has the formulas."""
