#!/bin/sh
set -eu
api="${SPARSE4D_URL:-http://127.0.0.1:8000}/v1"
plan='{"scan": {"shape": [48, 64], "ratio": 0.125, "seed": 1}, "readout": {"factor": 4}}'

# With the key, a retry returns the first acquisition and does not expose again.
id=$(curl -fsS --retry 3 "$api/acquisitions" -H "Idempotency-Key: $(date +%s)-$$" \
    -H 'Content-Type: application/json' -d "{\"plan\": $plan}" | jq -er .id)
curl -fsSN "$api/acquisitions/$id/events" > /dev/null  # returns when it has ended
curl -fsS "$api/acquisitions/$id/images/phase.tiff" -o phase.tiff
curl -fsS "$api/acquisitions/$id" | jq -r '"\(.id) \(.state) \(.frames.stored)"'
