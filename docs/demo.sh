#!/bin/sh
# The liver scans of Drum and Christacopoulos, corrected twice: in closed form, then by EM with SEM standard errors.
set -eu

show() {
    printf '\n$ %s\n\n' "$1"
    sh -c "$1"
}

show 'emdx dataset hepatic | emdx verification - --test scan --truth disease --count n --report demo.html'
show 'emdx dataset hepatic | emdx latent - --test scan --truth disease --count n'
printf '\nThe report is in demo.html.\n'
