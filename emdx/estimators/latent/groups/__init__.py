"""A random effect of groups on the prevalence, written (1 | herd), by maximum likelihood."""
