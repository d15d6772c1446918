"""Read `dependence=`, `known=` and `validation=`."""
