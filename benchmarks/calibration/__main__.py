import sys

from harness import show

from calibration import figures

show(figures(*sys.argv[1:]))
