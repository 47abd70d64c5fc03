#!/bin/sh
# A container listens on every address, so it needs keys. The first start makes them.
set -eu
if [ ! -d "$SPARSE4D_KEYS_DIR" ]; then
    draft=$(mktemp -d "$SPARSE4D_KEYS_DIR.XXXXXX")
    sparse4d keys "$draft" > /dev/null
    mv -T "$draft" "$SPARSE4D_KEYS_DIR" || rm -r "$draft"  # another container was first
fi
exec sparse4d "$@"
