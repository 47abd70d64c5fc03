"""The container's health check: fails unless /health answers 200."""

import os

import httpx

address = f"127.0.0.1:{os.environ['SPARSE4D_PORT']}/health"
try:
    answer = httpx.get(f"http://{address}", trust_env=False)
except httpx.TransportError:  # TLS may be on, with a certificate for the outside name
    answer = httpx.get(f"https://{address}", trust_env=False, verify=False)
answer.raise_for_status()
