"""Laboratory and field data as they come: control samples, pools, totals and census tables."""
