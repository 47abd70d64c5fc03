from bluesky import RunEngine
from bluesky.plans import count

from sparse4d.client import BlueskyDevice, Client

plan = {"scan": {"shape": (48, 64), "ratio": 0.125, "seed": 1}, "readout": {"factor": 4}}
stem = BlueskyDevice(Client(), plan, name="stem", images=["phase", "laadf"])
events = []
RunEngine()(count([stem]), {"event": lambda name, event: events.append(event["data"])})

print(events[0]["stem_id"], stem.acquisition.status.state, events[0]["stem_frames"])
