#!/usr/bin/env bash
# The tests' `Server` looks for this script beside the manifest of the package that it is built in.
exec "$(dirname "$0")/../server.sh" "$@"
