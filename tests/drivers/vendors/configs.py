"""Configurations and requests for tests that go through the whole service."""

import json

from tests.services import until


def as_toml(detectors, **limits):
    return table("limits", limits) + "".join(
        table(f"detectors.{name}", keys) for name, keys in detectors.items()
    )


def table(title, keys):
    inner = {key: value for key, value in keys.items() if isinstance(value, dict)}
    lines = [f"{json.dumps(key)} = {json.dumps(keys[key])}\n" for key in keys if key not in inner]
    return "".join([f"[{title}]\n", *lines, *(table(f"{title}.{k}", v) for k, v in inner.items())])


def request(detector, count=16, *, dwell_ms=5, seed=0, **readout):
    """Ask for `count` of 12x20 positions, and for images of the measured ones only."""
    scan = {"shape": [12, 20], "ratio": count / 240, "dwell_ms": dwell_ms, "seed": seed}
    plan = {"detector": detector, "scan": scan | {"pattern": "uds"}, "readout": readout}
    whole = {"name": "whole", "outer": 1000, "unit": "px"}
    settings = {"method": "none", "virtual_detectors": [whole]}
    return {"plan": plan, "optics": {"centre": [5, 7]}, "reconstruction": settings}


def wait_until_connected(service, names):
    def connected():
        found = {
            one["name"] for one in service.http.get("/v1/detectors").json() if one["connected"]
        }
        return found.issuperset(names)

    until(connected)
