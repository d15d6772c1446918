"""`compare`, `compare_models` and `pool`, which take several fits."""
