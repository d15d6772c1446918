"""A sweep over every pair of options, every method of a fit, and both sides of every size at which a path changes.

Run it with `make sweep`. A new argument joins `options.py`, a new method `questions.py`, and a new threshold
`thresholds.py`. The sweep fails if an argument or a method has not joined.
"""
