#!/bin/sh
# Prints all that a pool must keep of the tree in the current directory.
set -eu
export LC_ALL=C
find . -printf '%p %y %m %U:%G %n %i %s %T@ %l\n' | sort
find . -type f -exec sha256sum {} + | sort -k 2
find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match=- --encoding=hex
